"""Named strings of bytes, read by range: the files of a folder, or whatever stands in for them."""

import errno
import os
import stat
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Protocol

from .disk import Disk, Folder

UNFINISHED = ".new"  # ends the name of a file until all of it is written
_LONGEST_PATH = 4095


class Ranges(Protocol):
    @property
    def size(self) -> int: ...

    def read(self, offset: int, length: int) -> bytes:
        """Fewer bytes only at the end."""


class Objects(Protocol):
    def open(self, name: str) -> AbstractContextManager[Ranges]:
        """Raises FileNotFoundError if there is none. It stays the same if another takes its name meanwhile."""


class StoreFiles(Objects, Protocol):
    """Names are paths from the store's top. `LocalFiles` says what each call promises."""

    def names(self, folder: str) -> list[str]: ...

    def has(self, name: str) -> bool: ...

    def replace(self, name: str, parts: Iterable[bytes]) -> None: ...

    def overwrite(self, name: str, pieces: Mapping[int, bytes]) -> None: ...

    def remove(self, name: str) -> bool: ...

    def sync_folder(self, name: str) -> None: ...


class InMemory:
    """Bytes as `Ranges`."""

    def __init__(self, data: bytes) -> None:
        self.size = len(data)
        self._data = data

    def read(self, offset: int, length: int) -> bytes:
        return self._data[offset : offset + length]


class _File:
    def __init__(self, descriptor: int, size: int, disk: Disk) -> None:
        self.size = size
        self._descriptor = descriptor
        self._disk = disk

    def read(self, offset: int, length: int) -> bytes:
        return self._disk.read(self._descriptor, offset, length)


class LocalFiles:
    """The `StoreFiles` of a folder."""

    def __init__(self, store: Folder, disk: Disk) -> None:
        self._store = store
        self._disk = disk

    def path(self, name: str) -> str:
        path = os.path.join(self._store.path, name)
        return path if len(os.fsencode(path)) <= _LONGEST_PATH else os.path.join(self._store.link, name)

    def names(self, folder: str) -> list[str]:
        return self._disk.names(self.path(folder))

    def has(self, name: str) -> bool:
        return os.path.lexists(self.path(name))

    @contextmanager
    def open(self, name: str) -> Iterator[Ranges]:
        path = self.path(name)
        if not stat.S_ISREG(os.lstat(path).st_mode):
            raise FileNotFoundError(errno.ENOENT, "not a regular file", path)
        descriptor = self._disk.open(path)
        try:
            yield _File(descriptor, os.fstat(descriptor).st_size, self._disk)
        finally:
            os.close(descriptor)

    def replace(self, name: str, parts: Iterable[bytes]) -> None:
        """All or nothing. The name is durable once its folder is synced."""
        self.remove(unfinished := name + UNFINISHED)
        descriptor, offset = self._disk.create(self.path(unfinished)), 0
        try:
            for data in parts:
                self._disk.write(descriptor, data, offset)
                offset += len(data)
            self._disk.sync(descriptor)
            self._disk.rename(self.path(unfinished), self.path(name))
        except BaseException:
            with suppress(OSError):
                self.remove(unfinished)
            raise
        finally:
            os.close(descriptor)

    def overwrite(self, name: str, pieces: Mapping[int, bytes]) -> None:
        """In place, by offset: that takes no room, and makes a drive replace a bad sector. Durable on return."""
        path = self.path(name)
        descriptor = self._disk.open_to_mend(path) if os.path.lexists(path) else self._disk.create(path)
        try:
            for offset, data in sorted(pieces.items()):
                self._disk.write(descriptor, data, offset)
            self._disk.sync(descriptor)
            with suppress(OSError):  # so that the next read shows what the disk has kept
                os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        finally:
            os.close(descriptor)
        self.sync_folder(os.path.dirname(name))

    def remove(self, name: str) -> bool:
        """Returns whether it was there. A folder of that name is never read, so it may stay."""
        if self.has(name):
            with suppress(IsADirectoryError):
                self._disk.remove(self.path(name))
                return True
        return False

    def sync_folder(self, name: str) -> None:
        self._disk.sync_folder(self.path(name) if name else self._store.path)
