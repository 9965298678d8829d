"""The tree as `sqpack` edits it: names, directories and links. What happens to a file's data is a subclass's job."""

import errno
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from stat import S_IFDIR, S_ISDIR
from time import time_ns

from ...index.rows import ROOT, Inode
from ...index.tables import Index
from ...store.format.policy_ids import EXPLICIT
from ...store.tree import Tree

_MAX_UNCOMMITTED = 65536  # entries

Name = tuple[int, bytes]  # a directory and a name in it
# Given the chunk size, yields a file's chunks that hold data: position and content. May raise SourceError.
Reader = Callable[[int], Iterable[tuple[int, bytes]]]


class SourceError(Exception):
    """One entry cannot be packed. The message says why, without its path."""


class Names(ABC):
    """For one thread, on a store that no other thread uses. The `inode` arguments carry attributes only."""

    def __init__(self, index: Index, tree: Tree, *, may_delete: bool) -> None:
        self.tree = tree
        self.first_own = tree.next_inode  # inodes from here on were made by this run
        self._index = index
        self._entries = index.entries
        self._may_delete = may_delete
        self._uncommitted = 0

    @abstractmethod
    def file(self, directory: int, name: bytes, inode: Inode, read: Reader) -> int:
        """Add a regular file, and return its number. If `read` raises, the name keeps what it had."""

    @abstractmethod
    def commit(self) -> None: ...

    def existing(self, directory: int, name: bytes) -> tuple[int, Inode] | None:
        number = self._entries.get((directory, name))
        return None if number is None else (number, self.tree.child(directory, number))

    def descend(self, path: bytes) -> int:
        """The directory at `path`, made if it is missing."""
        number = ROOT
        for name in path.split(b"/"):
            if name in (b"", b"."):
                continue
            found = self.existing(number, name)
            if found and not S_ISDIR(found[1].mode):
                cause = "is not a folder in the store; give --into another path"
                raise OSError(errno.ENOTDIR, cause, os.fsdecode(path))
            number = found[0] if found else self.directory(number, name, plain_directory(time_ns()))
        return number

    def directory(self, parent: int, name: bytes, inode: Inode) -> int:
        """Make a directory, or bring one up to date."""
        found = self.existing(parent, name)
        if found and S_ISDIR(found[1].mode):
            self.update_directory(found[0], inode)
            return found[0]
        number = self.tree.new_number()
        above = self.tree.inode(parent)
        policy = inode.policy or above.policy & ~EXPLICIT
        self.tree.put(number, Inode._make((*inode[:3], 2, 0, *inode[5:12], policy, parent, *inode[14:])))
        self._name((parent, name), number)
        self.tree.put(parent, above._replace(links=above.links + 1))
        self._count_entry()
        return number

    def update_directory(self, number: int, inode: Inode) -> None:
        old = self.tree.inode(number)
        # Not the access time: a mere look at the source is no change.
        if (
            inode[:3] != old[:3]
            or (inode.mtime, inode.ctime, inode.xattrs) != (old.mtime, old.ctime, old.xattrs)
            or inode.policy not in (0, old.policy)
        ):
            policy = inode.policy or old.policy
            self.tree.put(number, inode._replace(links=old.links, size=0, policy=policy, parent=old.parent))
            self._count_entry()

    def special(self, directory: int, name: bytes, inode: Inode) -> int:
        """Anything that has no chunks: a link, a device, a FIFO, a socket."""
        self._require_replaceable(directory, name)
        number = self.tree.new_number()
        self.tree.put(number, inode._replace(links=1, size=len(inode.target), held=len(inode.target)))
        self._name((directory, name), number)
        self._count_entry()
        return number

    def link(self, directory: int, name: bytes, number: int) -> None:
        """Give one more name to what `file` or `special` returned."""
        self._require_replaceable(directory, name)
        inode = self._index.inodes.get(number)
        if inode is None:
            raise SourceError("is a hard link to a file that is no longer there")
        self.tree.put(number, inode._replace(links=inode.links + 1))
        self._name((directory, name), number)
        self._count_entry()

    def remove(self, name: Name) -> None:
        """Delete an entry, with all below it."""
        stack = [name]
        while stack:
            directory, _ = name = stack[-1]
            number = self._entries.get(name)
            assert number is not None
            inode = self.tree.child(directory, number)
            if S_ISDIR(inode.mode) and (page := self._entries.page((number, b""), (number + 1, b""))):
                stack += [key for key, _ in page]
                continue
            stack.pop()
            self._entries.delete(name)
            if S_ISDIR(inode.mode):
                above = self.tree.inode(directory)
                self.tree.put(directory, above._replace(links=max(2, above.links - 1)))
            if S_ISDIR(inode.mode) or inode.links <= 1:
                self.tree.remove(number)
            else:
                self.tree.put(number, inode._replace(links=inode.links - 1))

    def _policy_for(self, directory: int, inode: Inode, old: tuple[int, Inode] | None) -> int:
        return inode.policy or (old[1].policy if old else 0) or self.tree.inode(directory).policy & ~EXPLICIT

    def _count_entry(self) -> None:
        self._uncommitted += 1
        if self._uncommitted >= _MAX_UNCOMMITTED:
            self.commit()

    def _require_replaceable(self, directory: int, name: bytes) -> tuple[int, Inode] | None:
        old = self.existing(directory, name)
        if old and S_ISDIR(old[1].mode) and not self._may_delete and not self.tree.is_empty(old[0]):
            raise SourceError("the store has a folder with files in it there; use --delete to replace it")
        return old

    def _name(self, name: Name, number: int) -> None:
        if self._entries.get(name) is not None:
            self.remove(name)
        self._entries.put(name, number)


def plain_directory(time: int) -> Inode:
    """For a directory that the source implies, but does not describe."""
    return Inode(S_IFDIR | 0o755, os.geteuid(), os.getegid(), 2, 0, time, time, time)
