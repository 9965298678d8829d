"""Reads the notes. A context is any name for a tally of the bits that have come under it."""

from collections import defaultdict
from collections.abc import Hashable

from ...algorithms._range import RangeDecoder
from ...errors import CorruptDataError

_FLAG_BIAS = 12
_NUMBER_BITS = 20


def require(condition: object) -> None:
    if not condition:
        raise CorruptDataError("the notes of a deflate stream do not fit its data")


class Notes(RangeDecoder):
    def __init__(self, code: bytes) -> None:
        super().__init__(code)
        self._tallies: defaultdict[Hashable, list[int]] = defaultdict(lambda: [0, 0])

    def _read(self) -> None:
        if self._position == len(self._code):  # zeros follow for ever
            self._code, self._position = bytes(64), 0
        super()._read()

    def bit(self, *context: Hashable, bias: int = 1) -> int:
        seen = self._tallies[context]
        p0 = 2 * seen[0] + bias
        bit = self.decode(p0, p0 + 2 * seen[1] + 1)
        seen[bit] += 1
        if min(seen) > 63 or seen[bit] >> 20:
            seen[:] = seen[0] >> 1, seen[1] >> 1
        return bit

    def flag(self, *context: Hashable) -> int:
        """A bit that is 0 as a rule."""
        return self.bit(*context, bias=_FLAG_BIAS)

    def raw(self, count: int) -> int:
        value = 0
        for _ in range(count):
            value = value << 1 | self.decode(1, 2)
        return value

    def number(self, *context: Hashable) -> int:
        bits = 0
        while bits < _NUMBER_BITS and self.bit(*context, "longer", bits):
            bits += 1
        if not bits:
            return 0
        head = 2 | self.bit(*context, "second", bits)
        return (head << (bits - 1) | self.raw(bits - 1)) - 1

    def expected(self, expected: int, bits: int, *context: Hashable) -> int:
        return self.raw(bits) if self.flag(*context) else expected

    def near(self, expected: int, bits: int, *context: Hashable) -> int:
        """A value that is often off by the same amount when it is not the one expected."""
        if not self.flag(*context):
            return expected
        node = 1
        for _ in range(bits):
            node = node << 1 | self.bit(*context, "tree", node)
        return (expected + node) % (1 << bits)
