"""What the handlers of one mount share."""

from collections.abc import Callable
from functools import lru_cache

from ...index.rows import Inode
from ...vfs.base import Caller
from ...vfs.filesystem import Vfs
from ...vfs.nodes import Nodes
from ...vfs.owner import AS_STORED
from .. import protocol as p
from ..helpers import Helpers
from ..page_cache import PageCache
from .entries import pack_entry

_caller = lru_cache(64)(Caller._make)


class Connection:
    def __init__(
        self, vfs: Vfs, helpers: Helpers, notify: Callable[[int, bytes], None], counters: Callable[[], bytes]
    ) -> None:
        self.vfs = vfs
        self.helpers = helpers
        self.counters = counters
        self.nodes = Nodes(vfs)
        self.pages = PageCache(vfs, self.nodes, helpers, notify)
        self.nodes.folder.on_change = self.pages.snapshots_changed
        self.offered = 0  # the kernel's flags
        self.minor_version = 0
        shown = vfs.owner.shown
        self.entry: Callable[[int, Inode], bytes] = (
            pack_entry if vfs.owner == AS_STORED else lambda number, inode: pack_entry(number, shown(inode))
        )
        self._notify = notify

    def attributes(self, number: int, inode: Inode) -> bytes:
        return self.entry(number, inode)[-p.ATTR_OUT.size :]  # an entry ends with the same fields

    def forget_attributes(self, node: int) -> None:
        self._notify(p.FUSE_NOTIFY_INVAL_INODE, p.NOTIFY_INVAL_INODE_OUT.pack(node, -1, 0))


class Handlers:
    """Each public method is named after a request, and takes the node that it is about and the whole of it."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._vfs = connection.vfs
        self._nodes = connection.nodes
        self._pages = connection.pages
        self._entry = connection.entry


def caller_of(request: memoryview) -> Caller:
    return _caller(p.IN_HEADER.unpack_from(request)[4:6])
