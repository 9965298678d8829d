"""Bits and bytes coded by how often each bit was seen before in the same context."""

from collections import defaultdict

from ._range import RangeDecoder, RangeEncoder

INCREMENT = 16  # large beside the starting count of 1, so that a new context learns at once
LIMIT = 255  # low, so that an old one still follows the data


class Counts:
    """For each context, the counts of 0 and 1."""

    def __init__(self) -> None:
        self._counts: defaultdict[int, list[int]] = defaultdict(lambda: [1, 1])

    def encode_bit(self, coder: RangeEncoder, context: int, bit: int) -> None:
        counts = self._counts[context]
        coder.encode(bit, counts[0], counts[0] + counts[1])
        _update(counts, bit)

    def decode_bit(self, coder: RangeDecoder, context: int) -> int:
        counts = self._counts[context]
        bit = coder.decode(counts[0], counts[0] + counts[1])
        _update(counts, bit)
        return bit

    def encode_byte(self, coder: RangeEncoder, context: int, byte: int) -> None:
        """Each bit's context also holds the bits before it, behind a 1 that shows how many they are."""
        for shift in range(8, 0, -1):
            self.encode_bit(coder, context << 8 | (256 | byte) >> shift, byte >> shift - 1 & 1)

    def decode_byte(self, coder: RangeDecoder, context: int) -> int:
        known = 1
        while known < 256:
            known = known << 1 | self.decode_bit(coder, context << 8 | known)
        return known & 255


def _update(counts: list[int], bit: int) -> None:
    counts[bit] += INCREMENT
    if counts[0] + counts[1] > LIMIT:
        counts[:] = (counts[0] + 1) // 2, (counts[1] + 1) // 2
