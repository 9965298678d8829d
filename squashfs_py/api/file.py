"""A file of a store as a raw stream."""

import errno
import io
import os
from abc import abstractmethod
from contextlib import nullcontext
from typing import TYPE_CHECKING

from ..vfs.base import refusal
from ..vfs.writers import READER
from .interrupts import uninterrupted
from .session import Session

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer, WriteableBuffer

_WRITE_SIZE = 1 << 20  # at a time, so that back-pressure bounds the memory


class RawReader(io.RawIOBase):
    """A seekable stream, given its `size` and a `_read` that moves on."""

    @property
    @abstractmethod
    def size(self) -> int: ...

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: "WriteableBuffer") -> int:
        target = memoryview(buffer).cast("B")
        data = self._read(len(target))
        target[: len(data)] = data
        return len(data)

    def readall(self) -> bytes:
        return bytes(self._read(self.size))

    @abstractmethod
    def _read(self, size: int) -> bytes | memoryview: ...


class RawFile(RawReader):
    """Takes over a hold on the inode, so the file outlives its name."""

    def __init__(self, session: Session, number: int, name: str, mode: str) -> None:
        self.name = name
        self.mode = mode
        self._session = session
        self._number = number
        self._handle = session.vfs.writers.open(number) if self.writable() else READER
        self._position = self.size if "a" in mode else 0

    @property
    def size(self) -> int:
        return self._session.vfs.inode(self._number).size

    def readable(self) -> bool:
        return "r" in self.mode or "+" in self.mode

    def writable(self) -> bool:
        return "r" not in self.mode or "+" in self.mode

    def write(self, buffer: "ReadableBuffer") -> int:
        data = bytes(memoryview(buffer).cast("B")[:_WRITE_SIZE])
        appends = "a" in self.mode
        with uninterrupted():
            self._session.vfs.changes.writing.write(self._number, None if appends else self._position, data)
            self._position = self.size if appends else self._position + len(data)
        return len(data)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence in (os.SEEK_DATA, os.SEEK_HOLE):
            offset = self._session.vfs.reading.seek(self._number, offset, whence)
        elif whence != os.SEEK_SET:
            offset += self._position if whence == os.SEEK_CUR else self.size
        if offset < 0:
            raise refusal(errno.EINVAL)
        self._position = offset
        return offset

    def truncate(self, size: int | None = None) -> int:
        size = self._position if size is None else size
        if not self.writable():
            raise io.UnsupportedOperation("the file is not open for writing")
        if size < 0:
            raise refusal(errno.EINVAL)
        with uninterrupted():
            self._session.vfs.changes.attributes.change(self._number, size=size)
        return size

    def close(self) -> None:
        if self.closed:
            return
        super().close()
        if not self._session.is_usable:
            return
        vfs = self._session.vfs
        try:
            vfs.flush(self._number, self._handle)
        finally:
            with uninterrupted() if vfs.writable else nullcontext():
                vfs.writers.close(self._number, self._handle)
                vfs.let_go(self._number)

    def _read(self, size: int) -> bytes | memoryview:
        data = self._session.vfs.reading.read(self._number, self._position, size)
        self._position += len(data)
        return data
