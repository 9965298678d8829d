"""What the kernel's page cache holds of each file: small files go in as they are opened, new ones stay out."""

import os
import re
import threading
from collections.abc import Callable
from contextlib import nullcontext, suppress

from ..vfs.filesystem import Vfs
from ..vfs.nodes import Nodes
from ..vfs.snapshot_folder import FOLDER
from . import protocol as p
from .helpers import INVALIDATING, Helpers, Later, Reply
from .lookout import Lookout

MAX_FILLED = 128 << 10
_MAX_FILLED_IN_SNAPSHOTS = 1 << 16  # files that are remembered as such
# From here on, a write that goes around the cache also drops the pages that others have of it. If we had to do
# that, we could be killed while waiting for a page whose READ only we can answer, and then never exit.
_SAFE_BYPASS = [6, 19]


class PageCache:
    """Filling or dropping locks a file's pages. If a request to us held one, we would wait for ourselves.

    Only an open file has such requests. So only a file that nobody has open is filled, and only threads that
    answer no such request drop pages.
    """

    def __init__(
        self, vfs: Vfs, nodes: Nodes, helpers: Helpers, notify: Callable[[int, bytes], None]
    ) -> None:
        self._holds = vfs.holds
        self._nodes = nodes
        self._helpers = helpers
        self._notify = notify
        self._mutex = threading.Lock()
        self.handles: dict[int, int] = {}
        self.writing_around: dict[int, int] = {}  # how many handles do
        self.filled: set[int] = set()
        self.prepared: dict[int, bytes] = {}  # the contents of closed files, to fill them with
        self.lookout = Lookout()
        self._may_bypass = list(map(int, re.findall(r"\d+", os.uname().release)[:2])) >= _SAFE_BYPASS

    def opened(self, number: int, flags: int, *, is_empty: bool) -> bool:
        """Call before replying. Returns whether this handle should go around the cache.

        It does if it only writes, to an empty file that nobody else has open: a copy then costs no second copy
        in memory, and no question about the file's capabilities. So do all who join such a writer. The kernel
        shows the new size before it drops the old last page, and they would read that page's zeros as data.
        """
        access = flags & os.O_ACCMODE
        self.prepared.pop(number, None)
        with self._mutex:
            others = self.handles.get(number, 0)
            self.handles[number] = others + 1
            if others:
                goes_around = number in self.writing_around
            else:
                goes_around = is_empty and self._may_bypass and access == os.O_WRONLY
            if goes_around and access != os.O_RDONLY:
                self.writing_around[number] = self.writing_around.get(number, 0) + 1
        if others:
            return goes_around
        if is_empty:
            self.filled.discard(number)
        # Only this thread hands out calls. So unless a helper has one, nothing can change the file meanwhile.
        elif not (
            access or flags & os.O_DIRECT or number in self.filled or self._helpers.is_busy_with(number)
        ):
            self._fill(number)
        return goes_around

    def closed(self, number: int, *, wrote_around: bool) -> None:
        with self._mutex:
            _count_down(self.handles, number)
            if wrote_around:
                _count_down(self.writing_around, number)

    def forgotten(self, number: int) -> None:
        self.filled.discard(number)

    def dropping(self, numbers: list[int], then: Callable[[], Reply]) -> Later:
        """All their pages. The kernel first writes those that were changed through a mapping."""

        def drop() -> Reply:
            self._drop(numbers)
            return then()

        return Later(INVALIDATING, drop)

    def snapshots_changed(self, stale: range) -> None:
        """Not for a thread that answers requests. Closed files keep their pages, as they cannot be opened again."""
        with self._mutex:
            still_open = [node for node in self.handles.copy() if node in stale]
        self._drop([FOLDER, *stale[:1], *still_open])

    def _drop(self, numbers: list[int]) -> None:
        is_any_open = any(number in self.handles for number in numbers)
        with self.lookout.watching() if is_any_open else nullcontext():
            for number in numbers:
                self._notify(p.FUSE_NOTIFY_INVAL_INODE, p.NOTIFY_INVAL_INODE_OUT.pack(number, 0, 0))

    def _fill(self, number: int) -> None:
        """Saves two round trips: the READ, and the GETATTR with which the kernel follows it to see the atime."""
        if len(self.filled) > len(self._holds) + _MAX_FILLED_IN_SNAPSHOTS:
            self.filled.clear()
        self.filled.add(number)
        with suppress(Exception):  # left to READ
            if content := self._nodes.read_if_small(number, MAX_FILLED):
                self._notify(p.FUSE_NOTIFY_STORE, p.NOTIFY_STORE_OUT.pack(number, 0, len(content)) + content)


def _count_down(counts: dict[int, int], number: int) -> None:
    if (left := counts.pop(number, 1) - 1) > 0:
        counts[number] = left
