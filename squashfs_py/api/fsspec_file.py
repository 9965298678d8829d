"""An open file of the fsspec filesystem."""

import io
import os
from contextlib import ExitStack
from typing import Any, BinaryIO

from fsspec import AbstractFileSystem

from .file import RawReader

_READ_SIZE = 1 << 20


class FsspecFile(io.BufferedIOBase):
    """Keeps its loan of the store until it is closed.

    `blockcache::` needs `blocksize` and `_fetch_range`, and sets `cache` and `closed`.
    """

    blocksize = _READ_SIZE

    def __init__(self, fs: AbstractFileSystem, file: BinaryIO, path: str, loan: ExitStack) -> None:
        self.fs = fs
        self.name = self.path = path
        self.mode = file.mode
        self._file = self._stored = file
        self._cache: Any = None
        self._loan = loan.pop_all()
        self._loan.callback(file.close)

    @property
    def size(self) -> int:
        position = self._file.tell()
        size = self._file.seek(0, os.SEEK_END)
        self._file.seek(position)
        return size

    @property
    def cache(self) -> Any:
        return self._cache

    @cache.setter
    def cache(self, cache: Any) -> None:
        self._cache = cache
        if not self.writable():
            self._file = io.BufferedReader(_Cached(cache))

    @property
    def closed(self) -> bool:
        return super().closed

    @closed.setter
    def closed(self, closed: bool) -> None:
        if closed and not self.closed:
            self.close()

    def readable(self) -> bool:
        return self._file.readable()

    def writable(self) -> bool:
        return self._file.writable()

    def seekable(self) -> bool:
        return True

    def read(self, size: int | None = -1) -> bytes:
        return self._file.read(-1 if size is None or size < 0 else size)

    def read1(self, size: int = -1) -> bytes:
        return self._file.read(_READ_SIZE if size < 0 else size)

    def readline(self, size: int | None = -1) -> bytes:
        return self._file.readline(-1 if size is None else size)

    def write(self, data: Any) -> int:
        return self._file.write(data)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def truncate(self, size: int | None = None) -> int:
        return self._file.truncate(size)

    def flush(self) -> None:
        self._file.flush()

    def close(self) -> None:
        with self._loan:
            super().close()

    def __reduce__(self) -> tuple[Any, ...]:
        if self.writable():
            raise ValueError("a file that is open for writing cannot be pickled")
        return _reopen, (self.fs, self.path, self.tell())

    def _fetch_range(self, start: int, end: int) -> bytes:
        position = self._stored.tell()
        self._stored.seek(start)
        data = self._stored.read(max(end - start, 0))
        self._stored.seek(position)
        return data

    def commit(self) -> None:
        """The end of an fsspec transaction, for a file that was written under another name."""
        self.close()
        with self.fs._writing() as store:
            store.rename(self._file.name, self.path)

    def discard(self) -> None:
        self.close()
        self.fs.rm_file(self._file.name)


class _Cached(RawReader):
    """Reads through one of fsspec's caches."""

    def __init__(self, cache: Any) -> None:
        self._cache = cache
        self._position = 0
        if not cache.size and getattr(cache, "location", None):
            open(cache.location, "wb").close()  # fsspec notes it as whole, but would make no file

    @property
    def size(self) -> int:
        return int(self._cache.size)

    def readable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        offset += {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self.size}[whence]
        if offset < 0:
            raise ValueError("negative seek position")
        self._position = offset
        return offset

    def _read(self, size: int) -> bytes:
        # Asked for the last byte, fsspec may count a block past it, and take a copy with a gap for whole.
        last = self.size - 1
        data: bytes = self._cache._fetch(self._position, min(self._position + size, last))
        if self._position <= last < self._position + size:
            data += self._cache.fetcher(last, last + 1)
        self._position += len(data)
        return data


def _reopen(fs: AbstractFileSystem, path: str, position: int) -> Any:
    file = fs.open(path)
    file.seek(position)
    return file
