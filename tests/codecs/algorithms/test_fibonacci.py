import random
import struct

import pytest

from sqcodecs.algorithms import fibonacci
from sqcodecs.errors import CorruptDataError


@pytest.mark.parametrize(
    ("number", "code"), [(1, "11"), (2, "011"), (3, "0011"), (4, "1011"), (11, "001011")]
)
def test_known_codes(number, code):
    assert fibonacci.encode_integer(number) == code


def test_joined_codes_come_apart_again():
    numbers = [*range(1, 500), 1, 1, 2**32, 10**40]
    codes = [fibonacci.encode_integer(number) for number in numbers]
    assert all(code.index("11") == len(code) - 2 for code in codes)
    assert fibonacci.decode_integers("".join(codes)) == numbers


def test_what_is_not_a_code_is_refused():
    with pytest.raises(ValueError, match="from 1 up"):
        fibonacci.encode_integer(0)
    for bits in "1", "110", "0x011":
        with pytest.raises(CorruptDataError):
            fibonacci.decode_integers(bits)


def test_text_is_coded_as_ranked_bytes():
    assert fibonacci.encode(b"abbb") == b"\0\1ba" + bytes([0b011_11_11_1, 0b1_0000000])


def test_small_numbers_are_coded_as_words():
    rng = random.Random(0)
    data = struct.pack("<1001I", *(rng.randrange(20) for _ in range(1000)), 2**32 - 1) + b"xy"
    payload = fibonacci.encode(data)
    assert payload.startswith(b"\1xy")
    assert len(payload) < len(data) / 4
    assert fibonacci.decode(payload, len(data)) == data
