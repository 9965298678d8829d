"""Huffman's code over bytes: join the two rarest subtrees until one tree is left.

Only the depth of each leaf matters, so the header holds just those, and both sides build the same canonical
tree from them.
"""

from heapq import heapify, heappop, heappush

from ..errors import CorruptDataError
from . import _prefix
from ._bits import BitReader, BitWriter
from ._prefix import MAX_LENGTH

_GROUPS = [range(start, start + 16) for start in range(0, 256, 16)]


def encode(data: bytes, level: int = 0) -> bytes:
    """There is only one level."""
    lengths = code_lengths(_prefix.count_bytes(data))
    header = BitWriter()
    for group in _GROUPS:
        is_used = not lengths.keys().isdisjoint(group)
        header.write(is_used, 1)
        for byte in group if is_used else ():
            header.write(byte in lengths, 1)
            if byte in lengths:
                header.write(lengths[byte], 4)
    return header.finish() + (_prefix.pack(data, canonical_codes(lengths)) if len(lengths) > 1 else b"")


def decode(payload: bytes, size: int) -> bytes:
    header = BitReader(payload)
    lengths = {
        byte: header.read(4) for group in _GROUPS if header.read(1) for byte in group if header.read(1)
    }
    if size and sum(1 << MAX_LENGTH - length for length in lengths.values()) != 1 << MAX_LENGTH:
        raise CorruptDataError("the Huffman code lengths do not make a tree")
    if size and len(lengths) > 1:
        return _prefix.unpack(header.rest(), canonical_codes(lengths), size)
    header.finish()
    return bytes(lengths.keys()) * size  # a lone byte is the root, and takes no bits


def code_lengths(counts: dict[int, int]) -> dict[int, int]:
    """The depth of each byte in the tree. If it is too deep, the counts are flattened until it is not."""
    lengths = dict.fromkeys(counts, 0)
    trees = [(count, [byte]) for byte, count in counts.items()]
    heapify(trees)
    while len(trees) > 1:
        (left_count, left), (right_count, right) = heappop(trees), heappop(trees)
        for byte in left + right:
            lengths[byte] += 1
        heappush(trees, (left_count + right_count, left + right))
    if max(lengths.values(), default=0) > MAX_LENGTH:
        floor = 2 * min(counts.values())
        return code_lengths({byte: max(count, floor) for byte, count in counts.items()})
    return lengths


def canonical_codes(lengths: dict[int, int]) -> _prefix.Codes:
    """Number the leaves from left to right: short codes first, and equal lengths by byte value."""
    codes = {}
    code = previous_length = 0
    for length, byte in sorted((length, byte) for byte, length in lengths.items()):
        code <<= length - previous_length
        codes[byte] = code, length
        code, previous_length = code + 1, length
    return codes
