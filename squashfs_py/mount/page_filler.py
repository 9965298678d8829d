"""Puts a small file into the kernel's page cache as it is opened.

That saves two round trips: the READ, and the GETATTR with which the kernel follows each read to see its atime.
"""

from collections.abc import Callable

from ..errors import StoreError
from ..vfs.base import WouldBlock
from ..vfs.filesystem import Vfs
from . import protocol as p

_MAX_SIZE = 128 << 10


class PageFiller:
    """Filling locks the file's pages. If a request to us held one, we would wait for ourselves.

    Only an open file has such requests, so only a file that nobody has open is filled.
    """

    def __init__(self, vfs: Vfs, notify: Callable[[int, bytes], None]) -> None:
        self._vfs = vfs
        self._notify = notify
        self._handles: dict[int, int] = {}
        self._filled: set[int] = set()

    def opened(self, number: int, *, to_read: bool) -> None:
        """Call before replying to OPEN."""
        vfs = self._vfs
        with vfs.lock:  # to the end, so that no change can come between the read and the filling
            others = self._handles.get(number, 0)
            self._handles[number] = others + 1
            if others or not to_read or number in self._filled:
                return
            self._filled.add(number)
            try:
                if 0 < (size := vfs.store.tree.inode(number).size) <= _MAX_SIZE:
                    content = vfs.reading.read(number, 0, size)
                    self._notify(p.FUSE_NOTIFY_STORE, p.NOTIFY_STORE_OUT.pack(number, 0, size) + content)
            except (WouldBlock, StoreError, OSError):
                return  # left to READ

    def closed(self, number: int) -> None:
        with self._vfs.lock:
            if (left := self._handles.pop(number, 1) - 1) > 0:
                self._handles[number] = left

    def forgotten(self, number: int) -> None:
        self._filled.discard(number)
