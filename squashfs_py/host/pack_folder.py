"""Packs as the files of a local folder, behind a bounded number of descriptors."""

import errno
import os
import resource
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress

from ..errors import DamagedError
from .backend import pack_name
from .disk import Disk, Folder, open_if_regular

PACKS = "packs"
_MAX_NUMBER = (1 << 48) - 1
_FEWEST_OPEN, _MOST_OPEN = 16, 128  # the fewest leave some for readers beside all that a writer holds


def list_packs(folder: str, disk: Disk) -> list[int]:
    return pack_numbers(disk.names(folder))


def pack_numbers(names: list[str]) -> list[int]:
    stems = [name.removesuffix(".pack") for name in names if name.endswith(".pack")]
    numbers = {stem: int(stem) for stem in stems if stem.isascii() and stem.isdigit()}
    return sorted(
        number
        for stem, number in numbers.items()
        if 0 < number <= _MAX_NUMBER and pack_name(number) == f"{stem}.pack"
    )


class _File:
    __slots__ = ("descriptor", "users")

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self.users = 0


class PackFolder:
    """A `Backend`. A pack that is being written counts as in use until it is sealed."""

    def __init__(self, store: Folder, disk: Disk) -> None:
        self.mutex = threading.Lock()
        self._store = store
        self._disk = disk
        self._freed = threading.Condition(self.mutex)
        self._waiting = 0
        self._files: dict[int, _File] = {}  # the oldest first
        self._writing: dict[int, _File] = {}
        allowed = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        self._limit = _MOST_OPEN if allowed < 0 else max(_FEWEST_OPEN, min(_MOST_OPEN, allowed // 4))

    @property
    def folder(self) -> str:
        return os.path.join(self._store.path, PACKS)

    def path(self, number: int) -> str:
        return os.path.join(self.folder, pack_name(number))

    def numbers(self) -> list[int]:
        return list_packs(self.folder, self._disk)

    def size(self, number: int) -> int:
        try:
            return os.lstat(self.path(number)).st_size
        except FileNotFoundError:
            raise _missing(number) from None

    def read(self, number: int, offset: int, length: int) -> bytes:
        file = self._use(number, self._open)
        try:
            return self._disk.read(file.descriptor, offset, length)
        except OSError as error:
            raise OSError(error.errno, error.strerror, self.path(number)) from None
        finally:
            self._put_down(number, file)

    def skip_hole(self, number: int, offset: int) -> int:
        file = self._use(number, self._open)
        try:
            return os.lseek(file.descriptor, offset, os.SEEK_DATA)
        except OSError as error:
            return max(offset, self.size(number)) if error.errno == errno.ENXIO else offset
        finally:
            self._put_down(number, file)

    def heal(self, number: int, offset: int = 0, length: int | None = None) -> bool:
        return False

    def create(self, number: int, header: bytes) -> None:
        self._forget(number)
        file = self._writing[number] = self._use(number, lambda number: self._disk.create(self.path(number)))
        try:
            self._disk.write(file.descriptor, header, 0)
            self._disk.sync(file.descriptor)
            self._disk.sync_folder(self.folder)
        except BaseException:
            with suppress(OSError):
                self.remove(number)
            raise

    def append(self, number: int, offset: int, parts: Sequence[bytes]) -> None:
        descriptor, end = self._writing[number].descriptor, offset
        try:
            for data in parts:
                self._disk.write(descriptor, data, end)
                end += len(data)
        except BaseException:
            with suppress(OSError):
                self._disk.truncate(descriptor, offset)
            raise

    def sync(self, number: int) -> None:
        file = self._use(number, self._open)
        try:
            self._disk.sync(file.descriptor)
        finally:
            self._put_down(number, file)

    def seal(self, number: int, size: int) -> None:
        if file := self._writing.pop(number, None):
            with suppress(OSError):
                if os.fstat(file.descriptor).st_size > size:
                    self._disk.truncate(file.descriptor, size)
            self._put_down(number, file)

    def remove(self, number: int) -> None:
        if file := self._writing.pop(number, None):
            self._put_down(number, file)
        try:
            self._disk.remove(self.path(number))
        finally:
            self._forget(number)  # last, or a reader could open it again, and keep its room taken

    def close(self) -> None:
        while self._writing:
            self._put_down(*self._writing.popitem())
        for number in list(self._files):
            self._forget(number)

    def _use(self, number: int, open_file: Callable[[int], int]) -> _File:
        with self.mutex:
            while (file := self._files.get(number)) is None:
                if len(self._files) < self._limit or self._close_idle(1):
                    try:
                        self._files[number] = _File(open_file(number))
                    except OSError as error:  # the program around us may have taken the rest
                        if error.errno != errno.EMFILE or not self._close_idle(self._limit):
                            raise
                else:
                    self._waiting += 1
                    self._freed.wait()
                    self._waiting -= 1
            file.users += 1
            return file

    def _put_down(self, number: int, file: _File) -> None:
        with self.mutex:
            file.users -= 1
            if not file.users and self._files.get(number) is not file:
                os.close(file.descriptor)
            if self._waiting:
                self._freed.notify_all()

    def _forget(self, number: int) -> None:
        with self.mutex:
            file = self._files.pop(number, None)
            is_idle = file is not None and not file.users
        if file and is_idle:  # outside the mutex: the last close of a removed file frees its blocks
            os.close(file.descriptor)

    def _close_idle(self, most: int) -> int:
        idle = [number for number, file in self._files.items() if not file.users][:most]
        for number in idle:
            os.close(self._files.pop(number).descriptor)
        return len(idle)

    def _open(self, number: int) -> int:
        try:
            descriptor = open_if_regular(self._disk, self.path(number))
        except FileNotFoundError:
            raise _missing(number) from None
        if descriptor is None:
            raise DamagedError(f"{PACKS}/{pack_name(number)} is not a regular file")
        return descriptor


def _missing(number: int) -> DamagedError:
    return DamagedError(f"{PACKS}/{pack_name(number)} is missing")
