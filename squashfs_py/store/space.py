"""Room on the disk: a reserve that lets a full store be emptied."""

import errno
import os
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from .locks import WriterLock

T = TypeVar("T")

MAX_PACK_SIZE = 32 << 20
_MAX_RESERVE = 128 << 20
_AT_REST = 64 << 10
_KEEP_SIZE = 1  # FALLOC_FL_KEEP_SIZE


class Space:
    """While writing, the reserve is a file without a name, so that no crash leaves it behind.

    Between writers a little stays allocated to the lock file: enough for the first commit on a disk that
    someone else has filled.
    """

    def __init__(self, folder: str, lock: WriterLock) -> None:
        self._folder = folder
        self._lock = lock
        self._reserves: list[int] = []  # a list, as its pop is atomic
        self._has_last_resort = True
        disk = os.statvfs(folder)
        total = disk.f_blocks * disk.f_frsize or 1 << 40  # some filesystems do not say
        self.reserve_size = min(_MAX_RESERVE, total // 8)
        self.pack_limit = min(MAX_PACK_SIZE, self.reserve_size // 4)

    def free(self) -> int:
        disk = os.statvfs(self._folder)
        return disk.f_bavail * disk.f_frsize if disk.f_blocks else 1 << 40

    def room(self) -> int:
        """Bytes that new data may take, once the reserve is set aside."""
        if not self._reserves and self.free() >= self.reserve_size:
            with suppress(OSError):  # where it cannot be allocated, we still leave that much free
                self._take_reserve()
        return self.free() - (0 if self._reserves else self.reserve_size)

    def with_reserve(self, action: Callable[[], T]) -> T:
        """Run an action that saves or frees data; if the disk is full, give it the reserve and run it again."""
        while True:
            try:
                return action()
            except OSError as error:
                if error.errno not in (errno.ENOSPC, errno.EDQUOT) or not self._release():
                    raise

    def close(self) -> None:
        while self._reserves:
            os.close(self._reserves.pop())
        with suppress(OSError):
            self._lock.clear()
            _allocate(self._lock.descriptor, _AT_REST)

    def _take_reserve(self) -> None:
        descriptor = os.open(self._folder, os.O_TMPFILE | os.O_RDWR, 0o600)
        try:
            _allocate(descriptor, self.reserve_size)
        except OSError:
            os.close(descriptor)
            raise
        self._reserves.append(descriptor)

    def _release(self) -> bool:
        with suppress(IndexError):
            os.close(self._reserves.pop())
            return True
        if self._has_last_resort:
            self._has_last_resort = False
            os.ftruncate(
                self._lock.descriptor, os.fstat(self._lock.descriptor).st_size
            )  # frees what lies past it
            return True
        return False


def _allocate(descriptor: int, size: int) -> None:
    """Unlike posix_fallocate, this leaves the file's size alone and never falls back to writing zeros."""
    import ctypes

    libc = ctypes.CDLL(None, use_errno=True)
    if libc.fallocate(descriptor, _KEEP_SIZE, ctypes.c_int64(0), ctypes.c_int64(size)):
        number = ctypes.get_errno()
        raise OSError(number, os.strerror(number))
