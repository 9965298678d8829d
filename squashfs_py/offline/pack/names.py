"""The tree as `sqpack` edits it: names, directories and links. What happens to a file's data is a subclass's job."""

import errno
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from stat import S_IFDIR, S_IFMT, S_ISDIR
from time import time_ns
from typing import TypeVarTuple

from sqcodecs.policy import Policy

from ...index.rows import ROOT, Inode
from ...store.editor import Editor
from ...store.format.policy_ids import EXPLICIT
from ...store.inheritance import STEP, handed_down, inherits
from ...store.removal import free_orphan, names_below
from ...store.transaction import Transaction
from ...store.tree import Name
from ..number_set import NumberSet
from .reproducible import dated

Arguments = TypeVarTuple("Arguments")

_DEFAULT = Policy()
_MAX_UNCOMMITTED = 65536  # entries; large attributes count for more

# Given the chunk size, yields a file's chunks that hold data: position and content. May raise SourceError.
Reader = Callable[[int], Iterable[tuple[int, bytes]]]


class SourceError(Exception):
    """One entry cannot be packed. The message says why, without its path."""


class Names(ABC):
    """For one thread, on a store that no other thread uses. The `inode` arguments carry attributes only."""

    def __init__(
        self, editor: Editor, policy: Policy = _DEFAULT, *, may_delete: bool, epoch: int | None = None
    ) -> None:
        self.tree = editor.tree
        self.first_own = editor.tree.next_inode  # inodes from here on were made by this run
        self.has_changed_policies = False  # of what the store held, which is then due to be encoded again
        self._policy = policy
        self._inheritance = editor.inheritance
        self._editor = editor
        self._change = editor.change
        self._entries = editor.index.entries
        self._may_delete = may_delete
        self._epoch = epoch
        self._uncommitted = 0
        self._kept = NumberSet()  # older inodes that stand for files of this run
        self._kept_names: dict[int, set[Name]] = {}  # for those that had several: the ones that this run gave

    @abstractmethod
    def file(
        self, directory: int, name: bytes, inode: Inode, read: Reader, *, has_links: bool = False
    ) -> int:
        """Add a regular file. If `read` raises, the name keeps what it had.

        Returns a number for `link`, which stays good if the file `has_links`.
        """

    @abstractmethod
    def commit(self) -> None: ...

    def pass_down(self) -> None:
        """Bring each folder's policy to all below it, so that what comes next inherits the right one."""
        while self._change(self._inheritance.step):
            self._count_entry(entries=STEP)

    def is_own(self, name: Name, number: int) -> bool:
        """Whether this run has made a directory, or has packed a file under that name."""
        return number >= self.first_own or (
            number in self._kept and name in self._kept_names.get(number, [name])
        )

    def existing(self, directory: int, name: bytes) -> tuple[int, Inode] | None:
        number = self._entries.get((directory, name))
        return None if number is None else (number, self.tree.child(directory, number))

    def descend(self, path: bytes) -> int:
        """The directory at `path`, made if it is missing."""
        number, now = ROOT, time_ns() if self._epoch is None else self._epoch
        for name in path.split(b"/"):
            if name in (b"", b"."):
                continue
            found = self.existing(number, name)
            if found and not S_ISDIR(found[1].mode):
                cause = "is not a folder in the store; give --into another path"
                raise OSError(errno.ENOTDIR, cause, os.fsdecode(path))
            number = found[0] if found else self.directory(number, name, plain_directory(now))
        return number

    def directory(self, parent: int, name: bytes, inode: Inode) -> int:
        """Make a directory, or bring one up to date."""
        found = self.existing(parent, name)
        if found and S_ISDIR(found[1].mode):
            self.update_directory(found[0], inode)
            return found[0]
        inode = dated(inode, self._epoch)
        policy = inode.policy or handed_down(self.tree.inode(parent))
        number = self._create(
            (parent, name), Inode._make((*inode[:3], 2, 0, *inode[5:12], policy, parent, *inode[14:]))
        )
        self._count_entry(inode)
        return number

    def update_directory(self, number: int, inode: Inode) -> None:
        old, inode = self.tree.inode(number), dated(inode, self._epoch)
        if _attributes(inode) != _attributes(old):
            self._change(Transaction.set_attributes, number, inode._replace(size=0, policy=old.policy))
            self._count_entry(inode)
        if inode.policy not in (0, old.policy):
            self._flush()
            self.has_changed_policies |= not self.tree.is_empty(number)
            self._change(self._inheritance.assign, number, inode.policy, self._policy)
            self.pass_down()

    def special(self, directory: int, name: bytes, inode: Inode) -> int:
        """Anything that has no chunks: a link, a device, a FIFO, a socket."""
        self._require_replaceable(directory, name)
        inode = dated(inode, self._epoch)
        inode = inode._replace(links=1, size=len(inode.target), held=len(inode.target))
        number = self._keep([(directory, name)], inode, lambda number, old: True) or self._create(
            (directory, name), inode
        )
        self._count_entry(inode)
        return number

    def link(self, directory: int, name: bytes, number: int) -> None:
        """Give one more name to what `file` or `special` returned."""
        self._require_replaceable(directory, name)
        if self.tree.find(number) is None:
            raise SourceError("is a hard link to a file that is no longer there")
        if self._entries.get((directory, name)) != number:
            self._empty((directory, name), keep=number)  # whose only name may lie in there
            self._under([(directory, name)], Transaction.link, (directory, name), number)
            if self._governs_otherwise(directory, self.tree.inode(number)):
                self._change(self._inheritance.adopt, number, directory, self._policy)
                self.has_changed_policies = True
        if number in self._kept_names:
            self._kept_names[number].add((directory, name))
        self._count_entry()

    def remove(self, name: Name) -> None:
        """Delete an entry, with all below it."""
        self._under([name], lambda transaction: None)

    def _keep(
        self, names: Sequence[Name], inode: Inode, has_same_chunks: Callable[[int, Inode], bool]
    ) -> int:
        """Let the file that has the first name stand for a new one, if it can. Returns its number, or 0.

        A snapshot pays for each row that changes, and most files of a tree that is packed again have not.
        """
        found = Names.existing(self, *names[0])
        if not found or found[0] >= self.first_own or found[0] in self._kept:
            return 0
        number, old = found
        if _substance(old) != _substance(inode) or not has_same_chunks(number, old):
            return 0
        if _attributes(old) != _attributes(inode):
            if old.links > sum(self._entries.get(name) == number for name in names):
                return 0  # its other names may have left it
            self._change(Transaction.set_attributes, number, inode._replace(held=old.held))
        self._kept.add(number)
        if old.links > 1:
            self._kept_names[number] = set(names)
        for name in names:
            if self._entries.get(name) != number:
                self._under([name], Transaction.link, name, number)
        return number

    def _create(self, name: Name, inode: Inode) -> int:
        number = self.tree.new_number()
        self._under([name], Transaction.create, number, inode, [name])
        return number

    def _under(
        self, names: Sequence[Name], work: Callable[[Transaction, *Arguments], object], *arguments: *Arguments
    ) -> None:
        """A transaction that needs these names free. It deletes what has them; a folder is emptied before it."""
        taken = list(filter(self._entries.get, names))
        if not taken:
            self._change(work, *arguments)
            return

        def replace(transaction: Transaction) -> list[int]:
            orphans = [transaction.unlink(name) for name in taken]
            work(transaction, *arguments)
            return [orphan for orphan in orphans if orphan and not transaction.free(orphan)]

        for name in taken:
            self._empty(name)
        for orphan in self._change(replace):
            free_orphan(self._editor, orphan)

    def _empty(self, top: Name, keep: int = 0) -> None:
        for name, number in names_below(self._editor, top):
            self._change(Transaction.unlink, name) if number == keep else self.remove(name)

    def _policy_for(self, directory: int, inode: Inode, old: tuple[int, Inode] | None) -> int:
        own = old[1].policy if old and old[1].policy & EXPLICIT else 0
        return inode.policy or own or handed_down(self.tree.inode(directory))

    def _governs_otherwise(self, directory: int, inode: Inode) -> bool:
        """Whether a further name in this folder gives the file another policy."""
        return inherits(inode) and handed_down(self.tree.inode(directory)) not in (0, inode.policy)

    def _flush(self) -> None:  # noqa: B027
        """Give files that are on their way their names."""

    def _count_entry(self, inode: Inode | None = None, entries: int = 1) -> None:
        self._uncommitted += entries + (len(inode.xattrs) >> 8 if inode else 0)
        if self._uncommitted >= _MAX_UNCOMMITTED:
            self.commit()

    def _require_replaceable(self, directory: int, name: bytes) -> tuple[int, Inode] | None:
        old = self.existing(directory, name)
        if old and S_ISDIR(old[1].mode) and not self._may_delete and not self.tree.is_empty(old[0]):
            raise SourceError("the store has a folder with files in it there; use --delete to replace it")
        return old


def _attributes(inode: Inode) -> tuple[object, ...]:
    """Not the access time: a mere look at the source is no change."""
    return *inode[:3], inode.mtime, inode.ctime, inode.xattrs


def _substance(inode: Inode) -> tuple[object, ...]:
    return S_IFMT(inode.mode), inode.size, inode.target, inode.device, inode.chunk_shift, inode.policy


def plain_directory(time: int) -> Inode:
    """For a directory that the source implies, but does not describe."""
    return Inode(S_IFDIR | 0o755, os.geteuid(), os.getegid(), 2, 0, time, time, time)
