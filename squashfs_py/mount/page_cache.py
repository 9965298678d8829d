"""What the kernel's page cache holds of each file: small files go in as they are opened, new ones stay out."""

import os
import re
import threading
from collections.abc import Callable

from ..errors import StoreError
from ..vfs.filesystem import Vfs
from ..vfs.waiting import WouldBlock
from . import protocol as p
from .helpers import INVALIDATING, Helpers, Later, Reply

_MAX_FILLED = 128 << 10
# From here on, a write that goes around the cache also drops the pages that others have of it. If we had to do
# that, we could be killed while waiting for a page whose READ only we can answer, and then never exit.
_SAFE_BYPASS = [6, 19]


class PageCache:
    """Filling or dropping locks a file's pages. If a request to us held one, we would wait for ourselves.

    Only an open file has such requests. So only a file that nobody has open is filled, and only helpers that do
    nothing else drop pages.
    """

    def __init__(self, vfs: Vfs, helpers: Helpers, notify: Callable[[int, bytes], None]) -> None:
        self._vfs = vfs
        self._helpers = helpers
        self._notify = notify
        self._mutex = threading.Lock()
        self._handles: dict[int, int] = {}
        self._filled: set[int] = set()
        self._may_bypass = list(map(int, re.findall(r"\d+", os.uname().release)[:2])) >= _SAFE_BYPASS

    def opened(self, number: int, flags: int, *, is_empty: bool) -> bool:
        """Call before replying. Returns whether this handle's writes should go around the cache.

        They do if it only writes, to an empty file that nobody else has open: a copy then costs no second copy
        in memory, and no question about the file's capabilities.
        """
        with self._mutex:
            others = self._handles.get(number, 0)
            self._handles[number] = others + 1
        if others:
            return False
        if is_empty:
            self._filled.discard(number)
            return self._may_bypass and flags & os.O_ACCMODE == os.O_WRONLY
        # Only this thread hands out calls. So unless a helper has one, nothing can change the file meanwhile.
        if not (
            flags & (os.O_ACCMODE | os.O_DIRECT)
            or number in self._filled
            or self._helpers.is_busy_with(number)
        ):
            self._fill(number)
        return False

    def closed(self, number: int) -> None:
        with self._mutex:
            if (left := self._handles.pop(number, 1) - 1) > 0:
                self._handles[number] = left

    def forgotten(self, number: int) -> None:
        self._filled.discard(number)

    def dropping(self, numbers: list[int], then: Callable[[], Reply]) -> Later:
        """All their pages. The kernel first writes those that were changed through a mapping."""

        def drop() -> Reply:
            for number in numbers:
                self._notify(p.FUSE_NOTIFY_INVAL_INODE, p.NOTIFY_INVAL_INODE_OUT.pack(number, 0, 0))
            return then()

        return Later(INVALIDATING, drop)

    def _fill(self, number: int) -> None:
        """Saves two round trips: the READ, and the GETATTR with which the kernel follows it to see the atime."""
        self._filled.add(number)
        try:
            if 0 < (size := self._vfs.inode(number).size) <= _MAX_FILLED:
                content = self._vfs.reading.read(number, 0, size)
                self._notify(p.FUSE_NOTIFY_STORE, p.NOTIFY_STORE_OUT.pack(number, 0, size) + content)
        except (WouldBlock, StoreError, OSError, MemoryError):
            return  # left to READ
