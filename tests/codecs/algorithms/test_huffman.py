import pytest

from sqcodecs.algorithms import huffman
from sqcodecs.errors import CorruptDataError


def test_common_bytes_get_short_canonical_codes():
    lengths = huffman.code_lengths({1: 5, 2: 9, 3: 12, 4: 13, 5: 16, 6: 45})
    assert lengths == {1: 4, 2: 4, 3: 3, 4: 3, 5: 3, 6: 1}
    codes = {byte: f"{code:0{length}b}" for byte, (code, length) in huffman.canonical_codes(lengths).items()}
    assert codes == {6: "0", 3: "100", 4: "101", 5: "110", 1: "1110", 2: "1111"}


def test_a_deep_tree_is_cut_to_fifteen_levels():
    counts = {byte: 2**byte for byte in range(19)}
    assert max(huffman.code_lengths(counts).values()) <= 15
    data = b"".join(bytes([byte]) * count for byte, count in counts.items())
    payload = huffman.encode(data)
    assert len(payload) < 1.01 * len(data) * 2 / 8  # the entropy is just under two bits
    assert huffman.decode(payload, len(data)) == data


def test_a_lone_byte_takes_only_the_header():
    assert len(huffman.encode(b"x" * 100_000)) == 5


@pytest.mark.parametrize("lengths", [(1, 2), (1, 1, 1), (0, 1), ()])
def test_lengths_that_make_no_tree_are_refused(lengths):
    bits = "1" + "".join(f"1{length:04b}" for length in lengths) + "0" * (16 - len(lengths) + 15)
    with pytest.raises(CorruptDataError, match="tree"):
        huffman.decode(int(bits.ljust(64, "0"), 2).to_bytes(8), 1)
