"""The binary range coder of our own formats, byte for byte that of native/range.h.

A message is a fraction between 0 and 1. Each bit keeps a share of the range that is left, in proportion to
its probability; leading digits are written as they settle. `sqcodecs.rangecoder` does this for any radix.
"""

from ..errors import CorruptDataError

_FULL_RANGE = 0xFFFFFFFF
_THRESHOLD = 1 << 24
_PADDING = 3  # zero bytes that the encoder leaves off


class RangeEncoder:
    def __init__(self) -> None:
        self._out = bytearray()
        self._low = 0
        self._range = _FULL_RANGE

    def encode(self, bit: int, p0: int, total: int) -> None:
        """Code a bit whose chance of being 0 is p0 / total, where 0 < p0 < total <= 2**24."""
        split = self._range * p0 // total
        if bit:
            self._low += split
            self._range -= split
        else:
            self._range = split
        while self._range < _THRESHOLD:
            self._shift()
            self._range <<= 8

    def finish(self) -> bytes:
        self._low += _THRESHOLD - 1  # rounds up to a value that needs only one more byte
        self._shift()
        return bytes(self._out)

    def _shift(self) -> None:
        if self._low >> 32:
            last = len(self._out) - 1
            while self._out[last] == 255:
                self._out[last] = 0
                last -= 1
            self._out[last] += 1
        self._out.append(self._low >> 24 & 255)
        self._low = (self._low & 0xFFFFFF) << 8


class RangeDecoder:
    def __init__(self, code: bytes) -> None:
        self._code = bytes(code) + bytes(_PADDING)
        self._position = 0
        self._fraction = 0
        self._range = _FULL_RANGE
        for _ in range(4):
            self._read()

    def decode(self, p0: int, total: int) -> int:
        split = self._range * p0 // total
        bit = int(self._fraction >= split)
        if bit:
            self._fraction -= split
            self._range -= split
        else:
            self._range = split
        while self._range < _THRESHOLD:
            self._read()
            self._range <<= 8
        return bit

    def finish(self) -> None:
        if self._position != len(self._code):
            raise CorruptDataError("the data goes on after its last code")

    def _read(self) -> None:
        if self._position == len(self._code):
            raise CorruptDataError("the data ends before its last code")
        self._fraction = (self._fraction << 8 | self._code[self._position]) & _FULL_RANGE
        self._position += 1
