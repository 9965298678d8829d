"""Room on the disk: a reserve that lets a full store be emptied."""

import errno
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from .disk import Folder
from .locks import WriterLock

T = TypeVar("T")

MAX_PACK_SIZE = 32 << 20
LEAST_AT_REST = 64 << 10
MAX_RESERVE = 128 << 20
_MAX_FOR_COMMITS = 8 << 20
_KEEP_SIZE = 1  # FALLOC_FL_KEEP_SIZE
_PASSING = (errno.EINTR, errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.EIO)
_UNKNOWN_SIZE = 1 << 40  # some filesystems do not say


def is_full(error: OSError) -> bool:
    return error.errno in (errno.ENOSPC, errno.EDQUOT)


class Space:
    """While writing, the reserve is in files without a name, so that no crash leaves it behind.

    Its first share is for data: writes already accepted, and records on the move. The others are for commits
    alone, since only a commit frees anything. They go one by one, as another program may snatch what is freed.

    A last resort stays allocated to the lock file, also between writers: enough for the first commits on a disk
    that someone else has filled.
    """

    def __init__(self, folder: Folder, lock: WriterLock) -> None:
        self._folder = folder
        self._lock = lock
        disk = os.fstatvfs(lock.descriptor)
        self.reserve_size = min(MAX_RESERVE, (disk.f_blocks * disk.f_frsize or _UNKNOWN_SIZE) // 8)
        self.pack_limit = min(MAX_PACK_SIZE, self.reserve_size // 4)
        self.shortages = 0  # how often the disk has turned out to be full
        for_commits = min(_MAX_FOR_COMMITS, self.reserve_size // 4)
        self._shares = [self.reserve_size, *(for_commits // part for part in (8, 8, 4, 2))]
        self._held: dict[int, int] = {}  # descriptors, by position in `_shares`
        self._can_allocate = True
        self._has_last_resort = True
        self._mutex = threading.Lock()
        self._keep_at_rest(LEAST_AT_REST)

    def free(self) -> int:
        disk = os.fstatvfs(self._lock.descriptor)
        return disk.f_bavail * disk.f_frsize if disk.f_blocks else _UNKNOWN_SIZE

    def room(self) -> int:
        """Bytes that new data may take, once the reserve is set aside. Negative while the reserve is short."""
        with self._mutex:
            if self._can_allocate and len(self._held) < len(self._shares):
                self._refill()
            # What cannot be allocated is still left free.
            return self.free() - sum(size for at, size in enumerate(self._shares) if at not in self._held)

    def room_for_moving(self) -> int:
        return self.room() + self.reserve_size

    def room_for_rewriting(self) -> int:
        """For records that replace others. The rest of the reserve is for the writes already accepted."""
        return self.room() + self.reserve_size // 2

    def with_reserve(self, action: Callable[[], T], *, commits: bool = False) -> T:
        """Run an action that saves or frees data; if the disk is full, give it the reserve and run it again."""
        while True:
            try:
                return action()
            except OSError as error:
                if not is_full(error) or not self._release(commits):
                    raise

    def close(self, at_rest: int = LEAST_AT_REST) -> None:
        while self._held:
            os.close(self._held.popitem()[1])
        self._keep_at_rest(at_rest)

    def _refill(self) -> None:
        if not self._has_last_resort and self.free() >= self._shares[-1] + LEAST_AT_REST:
            self._keep_at_rest(LEAST_AT_REST)
        for at, size in reversed(list(enumerate(self._shares))):
            if at in self._held:
                continue
            if self.free() < size:
                return
            try:
                self._held[at] = _unnamed_file(self._folder.path, size)
            except OSError as error:
                self._can_allocate = is_full(error) or error.errno in _PASSING
                return

    def _keep_at_rest(self, size: int) -> None:
        self._has_last_resort = True
        while size >= LEAST_AT_REST // 4:
            with suppress(OSError):
                _allocate(self._lock.descriptor, size)
                return
            size //= 2

    def _release(self, commits: bool) -> bool:
        with self._mutex:
            self.shortages += 1
            if self._held and (commits or 0 in self._held):
                os.close(self._held.pop(min(self._held)))
                return True
            if commits and self._has_last_resort:
                self._has_last_resort = False
                # Truncating frees what lies past the file's end.
                os.ftruncate(self._lock.descriptor, os.fstat(self._lock.descriptor).st_size)
                return True
            return False


def _unnamed_file(folder: str, size: int) -> int:
    descriptor = os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o600)
    try:
        _allocate(descriptor, size)
    except OSError:
        os.close(descriptor)
        raise
    return descriptor


def _allocate(descriptor: int, size: int) -> None:
    """Unlike posix_fallocate, this leaves the file's size alone and never falls back to writing zeros."""
    import ctypes

    libc = ctypes.CDLL(None, use_errno=True)
    if libc.fallocate(descriptor, _KEEP_SIZE, ctypes.c_int64(0), ctypes.c_int64(size)):
        number = ctypes.get_errno()
        raise OSError(number, os.strerror(number))
