"""Temporary files, sealed under a key that ends with the process: they may hold what an encrypted store hides."""

import errno
import io
import os
import tempfile
from collections.abc import Iterable
from typing import TYPE_CHECKING

from .cipher import NONCE_SIZE, TAG_SIZE, Cipher

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

_OVERHEAD = NONCE_SIZE + TAG_SIZE
_BLOCK = 1 << 16


class ScratchFile:
    def __init__(self) -> None:
        self._cipher = Cipher.ephemeral()
        self._file = tempfile.TemporaryFile(buffering=0)
        self._end = 0
        self.fileno = self._file.fileno
        self.close = self._file.close

    def add(self, data: bytes) -> int:
        """Returns its place."""
        place = end = self._end
        rest = memoryview(self._cipher.box(data, b"%d" % place))
        while rest:
            written = os.pwrite(self.fileno(), rest, end)
            rest, end = rest[written:], end + written
        self._end = end
        return place

    def get(self, place: int, length: int) -> bytes:
        data = self._cipher.unbox(os.pread(self.fileno(), length + _OVERHEAD, place), b"%d" % place)
        if data is None:
            raise OSError(errno.EIO, "a temporary file has changed", tempfile.gettempdir())
        return data


class Spool(io.RawIOBase):
    """A seekable copy of a stream, in an empty `file` that the caller closes."""

    def __init__(self, file: ScratchFile, pieces: Iterable[bytes]) -> None:
        self.name = file.fileno()
        self._file = file
        self._size = self._position = 0
        self._last = -1, b""
        pending = bytearray()
        for piece in pieces:
            self._size += len(piece)
            pending += piece
            while len(pending) >= _BLOCK:
                file.add(bytes(pending[:_BLOCK]))
                del pending[:_BLOCK]
        file.add(bytes(pending))

    def fileno(self) -> int:
        """Only good for its status."""
        return self.name

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = offset + (0, self._position, self._size)[whence]
        if not 0 <= position < 1 << 63:
            raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
        self._position = position
        return position

    def readinto(self, buffer: "WriteableBuffer") -> int:
        if self._position >= self._size:
            return 0
        number, start = divmod(self._position, _BLOCK)
        if self._last[0] != number:
            length = min(_BLOCK, self._size - number * _BLOCK)
            self._last = number, self._file.get(number * (_BLOCK + _OVERHEAD), length)
        target = memoryview(buffer).cast("B")
        data = self._last[1][start : start + len(target)]
        target[: len(data)] = data
        self._position += len(data)
        return len(data)
