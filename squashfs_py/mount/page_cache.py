"""What the kernel's page cache holds of each file: small files go in as they are opened, new ones stay out."""

import os
from collections.abc import Callable

from ..errors import StoreError
from ..vfs.base import WouldBlock
from ..vfs.filesystem import Vfs
from . import protocol as p

_MAX_FILLED = 128 << 10


class PageCache:
    """Filling or dropping locks a file's pages. If a request to us held one, we would wait for ourselves.

    Only an open file has such requests. So only a file that nobody has open is filled, and only a helper thread
    drops pages.
    """

    def __init__(self, vfs: Vfs, notify: Callable[[int, bytes], None]) -> None:
        self._vfs = vfs
        self._notify = notify
        self._handles: dict[int, int] = {}
        self._filled: set[int] = set()
        self._bypassed: dict[int, bool] = {}  # whether anyone else has opened the file since

    def opened(self, number: int, flags: int, *, is_empty: bool) -> bool:
        """Call before replying. Returns whether this handle's writes should go around the cache.

        They do if it only writes, to an empty file that nobody else has open: a copy then costs no second copy
        in memory, and no question about the file's capabilities.
        """
        with self._vfs.lock:  # to the end, so that no change can come between a read and the filling
            others = self._handles.get(number, 0)
            self._handles[number] = others + 1
            if others:
                if number in self._bypassed:
                    self._bypassed[number] = True
            elif is_empty:
                self._filled.discard(number)
                if flags & os.O_ACCMODE == os.O_WRONLY:
                    self._bypassed[number] = False
                    return True
            elif not flags & (os.O_ACCMODE | os.O_DIRECT) and number not in self._filled:
                self._fill(number)
            return False

    def closed(self, number: int, *, bypassed: bool) -> None:
        with self._vfs.lock:
            if (left := self._handles.pop(number, 1) - 1) > 0:
                self._handles[number] = left
            if bypassed:
                self._bypassed.pop(number, None)

    def forgotten(self, number: int) -> None:
        self._filled.discard(number)

    def drop_if_shared(self, number: int, offset: int, length: int) -> None:
        """Call before and after a write that goes around the cache. Not every kernel sees to that itself."""
        if self._bypassed.get(number):
            self.drop(number, offset, length)

    def drop(self, number: int, offset: int = 0, length: int = 0) -> None:
        """By default all the pages. The kernel first writes those that were changed through a mapping."""
        self._vfs.patience.before_waiting()
        self._notify(p.FUSE_NOTIFY_INVAL_INODE, p.NOTIFY_INVAL_INODE_OUT.pack(number, offset, length))

    def _fill(self, number: int) -> None:
        """Saves two round trips: the READ, and the GETATTR with which the kernel follows it to see the atime."""
        self._filled.add(number)
        try:
            if 0 < (size := self._vfs.store.tree.inode(number).size) <= _MAX_FILLED:
                content = self._vfs.reading.read(number, 0, size)
                self._notify(p.FUSE_NOTIFY_STORE, p.NOTIFY_STORE_OUT.pack(number, 0, size) + content)
        except (WouldBlock, StoreError, OSError):
            return  # left to READ
