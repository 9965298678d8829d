"""All that a mount shows, by node: the live tree, `.snapshots`, and the snapshots in it."""

import errno
import os
from collections.abc import Callable, Iterator

from ..index.rows import MAX_NAME, ROOT, Inode
from .base import Caller, read_only, refusal
from .filesystem import Vfs
from .snapshot_folder import FOLDER, NAME, Branch, SnapshotFolder

Child = Callable[[int, int], Inode]  # as `Tree.child`


class Nodes:
    """Safe to call from several threads. A live node is its inode's number, and only such may go to `vfs.changes`."""

    def __init__(self, vfs: Vfs) -> None:
        self.folder = SnapshotFolder(vfs)
        self._vfs = vfs
        self._view = vfs.view
        self._tree = vfs.store.tree
        self._live = Branch(0, vfs.store, vfs.reading, vfs.extended, vfs.listings)

    def inode(self, node: int) -> Inode:
        return self._view(self._tree.inode if node < FOLDER else self._past_inode, node)

    def lookup(self, directory: int, name: bytes) -> tuple[int, Inode] | None:
        """Holds what it finds, until `let_go`."""
        if directory >= FOLDER:
            return self._view(self._past_lookup, directory, name)
        found = self._vfs.lookup(directory, name, True)
        if found is None and self.is_folder(directory, name):
            return FOLDER, self.inode(FOLDER)
        return found

    def let_go(self, node: int, count: int) -> None:
        if node < FOLDER:  # the others cost no memory, however many the kernel knows
            self._vfs.let_go(node, count)

    def is_folder(self, directory: int, name: bytes) -> bool:
        """Whether that is `.snapshots`, and not a real entry."""
        return name == NAME and directory == ROOT and self._view(lambda: self.folder.exists)

    def require_changeable(self, directory: int, name: bytes) -> None:
        if directory >= FOLDER or self.is_folder(directory, name):
            raise read_only()

    def require_openable(self, node: int, flags: int) -> None:
        """For a file in a snapshot, which may have been deleted since the kernel learnt its name."""
        self.inode(node)
        if flags & (os.O_ACCMODE | os.O_TRUNC):
            raise read_only()

    def link(self, node: int, directory: int, name: bytes) -> Inode:
        if node >= FOLDER:
            raise refusal(errno.EXDEV)  # on which programs copy instead
        return self._vfs.changes.namespace.link(node, directory, name)

    def read(self, node: int, offset: int, size: int) -> bytes | memoryview:
        branch = self._live if node < FOLDER else self._branch(node)
        return branch.reading.read(node - branch.base, offset, size)

    def read_pieces(self, node: int, offset: int, size: int) -> list[bytes | memoryview]:
        branch = self._live if node < FOLDER else self._branch(node)
        return branch.reading.read_pieces(node - branch.base, offset, size)

    def read_if_small(self, node: int, largest: int) -> bytes | memoryview | None:
        branch = self._live if node < FOLDER else self._branch(node)
        return branch.reading.read_if_small(node - branch.base, largest)

    def seek(self, node: int, offset: int, whence: int) -> int:
        branch = self._branch(node)
        return branch.reading.seek(node - branch.base, offset, whence)

    def copy(self, source: int, source_offset: int, target: int, target_offset: int, length: int) -> int:
        if target >= FOLDER:
            raise read_only()
        branch = self._branch(source)
        return self._vfs.changes.writing.copy(
            source - branch.base, source_offset, target, target_offset, length, branch.reading
        )

    def xattr(self, node: int, name: bytes) -> bytes | None:
        if node == FOLDER:
            return None
        branch = self._live if node < FOLDER else self._branch(node)
        return branch.extended.get(node - branch.base, name)

    def xattr_names(self, node: int, caller: Caller) -> list[bytes]:
        if node == FOLDER:
            return []
        branch = self._branch(node)
        return branch.extended.names(node - branch.base, caller)

    def parent(self, directory: int) -> int | None:
        """None if the directory is gone. Call this and the next under the store's lock."""
        if directory == FOLDER:
            return ROOT
        branch = self._branch(directory)
        if branch.base and directory == branch.base + ROOT:
            return FOLDER
        inode = branch.store.tree.find(directory - branch.base)
        return branch.base + inode.parent if inode else None

    def listing(self, directory: int, after: int) -> tuple[Iterator[tuple[int, bytes, int]], Child]:
        """As `Listings.read`, and what gives the inodes of the entries."""
        if directory < FOLDER:
            return self._vfs.listings.read(directory, after), self._tree.child
        entries = self.folder.entries(after) if directory == FOLDER else self._past_listing(directory, after)
        return entries, self._past_child

    def _branch(self, node: int) -> Branch:
        return self._live if node < FOLDER else self._view(self.folder.branch, node)

    def _past_inode(self, node: int) -> Inode:
        if node == FOLDER:
            return self.folder.inode()
        branch = self.folder.branch(node)
        return branch.store.tree.inode(node - branch.base)

    def _past_child(self, directory: int, node: int) -> Inode:
        if directory == FOLDER:
            return self._past_inode(node)
        branch = self.folder.branch(directory)
        return branch.store.tree.child(directory - branch.base, node - branch.base)

    def _past_lookup(self, directory: int, name: bytes) -> tuple[int, Inode] | None:
        if len(name) > MAX_NAME:
            raise refusal(errno.ENAMETOOLONG)
        if directory == FOLDER:
            node = self.folder.find(name)
        else:
            branch = self.folder.branch(directory)
            number = branch.store.index.entries.get((directory - branch.base, name))
            node = number and branch.base + number
        return (node, self._past_child(directory, node)) if node else None

    def _past_listing(self, directory: int, after: int) -> Iterator[tuple[int, bytes, int]]:
        branch = self.folder.branch(directory)
        is_over = True
        for offset, name, number in branch.listings.read(directory - branch.base, after):
            is_over = False
            yield offset, name, branch.base + number
        if is_over:  # its offsets never change, so what was noted only saved time
            branch.listings.forget(directory - branch.base)
