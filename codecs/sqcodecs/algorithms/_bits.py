"""Bits in and out of bytes, the most significant first. Zeros pad the last byte."""

from ..errors import CorruptDataError

ENDS_EARLY = "the data ends before its last code"
ENDS_LATE = "the data goes on after its last code"
TOO_LONG = "the data outgrows its declared size"


class BitWriter:
    def __init__(self) -> None:
        self._out = bytearray()
        self._pending = 0
        self._count = 0

    def write(self, value: int, width: int) -> None:
        self._pending = self._pending << width | value
        self._count += width
        while self._count >= 8:
            self._count -= 8
            self._out.append(self._pending >> self._count)
            self._pending &= (1 << self._count) - 1

    def finish(self) -> bytes:
        self.write(0, -self._count % 8)
        return bytes(self._out)


class BitReader:
    def __init__(self, data: bytes | memoryview) -> None:
        self._data = memoryview(data)
        self._position = 0
        self._pending = 0
        self._count = 0

    def read(self, width: int) -> int:
        while self._count < width:
            if self._position == len(self._data):
                raise CorruptDataError(ENDS_EARLY)
            self._pending = self._pending << 8 | self._data[self._position]
            self._position += 1
            self._count += 8
        self._count -= width
        value = self._pending >> self._count
        self._pending &= (1 << self._count) - 1
        return value

    def rest(self) -> memoryview:
        """Skip the padding, and return the bytes after it."""
        if self._pending:
            raise CorruptDataError(ENDS_LATE)
        return self._data[self._position :]

    def finish(self) -> None:
        if self.rest():
            raise CorruptDataError(ENDS_LATE)
