"""Byte streams that keep a running checksum, so that lost, moved and altered bytes all show."""

from typing import Protocol
from zlib import crc32

from .. import varint
from ..errors import CorruptDataError

_LONGEST_NUMBER = 10
_PIECE = 1 << 24  # a false length must not make us allocate it


class Source(Protocol):
    def read(self, size: int, /) -> bytes: ...


class Sink(Protocol):
    def write(self, data: bytes, /) -> int | None: ...


class Discard:
    """The sink of a run that only measures or tests."""

    def write(self, data: bytes, /) -> int:
        return len(data)


def read_up_to(source: Source, size: int) -> bytes:
    """Return less than `size` only at the end, however the source portions its bytes."""
    pieces = []
    while size and (piece := source.read(min(size, _PIECE))):
        pieces.append(piece)
        size -= len(piece)
    return b"".join(pieces)


def write_all(sink: Sink, data: bytes) -> None:
    """An unbuffered file may take only a part at a time."""
    while data:
        written = sink.write(data)
        data = b"" if written is None else data[written:]


class Writer:
    def __init__(self, sink: Sink) -> None:
        self._sink = sink
        self._checksum = 0
        self.position = 0
        self.is_kept = not isinstance(sink, Discard)

    def write(self, data: bytes) -> None:
        self._checksum = crc32(data, self._checksum)
        self._put(data)

    def numbers(self, *numbers: int) -> None:
        self.write(varint.pack(*numbers))

    def seal(self) -> None:
        """Write the checksum of all bytes so far but the seals: a CRC over its own value forgets the past."""
        self._put(self._checksum.to_bytes(4, "little"))

    def _put(self, data: bytes) -> None:
        write_all(self._sink, data)
        self.position += len(data)


class Reader:
    def __init__(self, source: Source, position: int = 0, checksum: int = 0) -> None:
        """To read a part again, give the `position` and `checksum` that a reader had at its start."""
        self._source = source
        self.checksum = checksum
        self._ahead = b""
        self.position = position

    def peek(self, size: int) -> bytes:
        self._ahead += read_up_to(self._source, max(size - len(self._ahead), 0))
        return self._ahead[:size]

    def read_up_to(self, size: int) -> bytes:
        data, self._ahead = self._ahead[:size], self._ahead[size:]
        data += read_up_to(self._source, size - len(data))
        self.checksum = crc32(data, self.checksum)
        self.position += len(data)
        return data

    def read(self, size: int) -> bytes:
        data = self.read_up_to(size)
        if len(data) < size:
            raise CorruptDataError(f"cut short or damaged: it ends too early, at byte {self.position}")
        return data

    def number(self) -> int:
        digits = self.read(1)
        while digits[-1] > 0x7F and len(digits) <= _LONGEST_NUMBER:
            digits += self.read(1)
        return varint.unpack(digits, 0, 1)[0][0]

    def check_seal(self) -> None:
        expected = self.checksum
        if int.from_bytes(self.read(4), "little") != expected:
            raise CorruptDataError(f"damaged: the checksum before byte {self.position} does not match")
        self.checksum = expected

    def check_end(self, next_start: bytes | None = None) -> bool:
        """Check the last seal. Returns whether another stream follows, if one may start with `next_start`.

        As with gzip, zeros may end the data: tar pads what it writes to a pipe or a tape.
        """
        self.check_seal()
        self.checksum = 0
        if next_start and self.peek(len(next_start)) == next_start:
            return True
        end = self.position
        while padding := self.read_up_to(1 << 16):
            if padding.strip(b"\0"):
                raise CorruptDataError(f"other data follows the end of the .sq data at byte {end}")
        self.position = end
        return False
