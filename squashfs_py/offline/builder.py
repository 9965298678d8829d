"""Puts files into a store for `sqpack`, whatever their source. A file shows under its name only once it is whole."""

import errno
import os
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from functools import partial
from stat import S_IFDIR, S_ISDIR, S_ISREG
from time import time_ns

from sqcodecs.batch import SMALL_BLOCK
from sqcodecs.policy import Policy

from ..index.rows import ROOT, Inode
from ..store.grades import EXPLICIT, chunk_shift_for, effort_of, grade_of, policy_of
from ..store.ingest import Ingest
from ..store.reencode import note_loose
from ..store.writable import WritableStore

_MAX_UNCOMMITTED = 65536  # entries
_MAX_LOOSE = 16384

Name = tuple[int, bytes]  # a directory and a name in it
# Given the chunk size, yields a file's chunks that hold data: position and content. May raise SourceError.
Reader = Callable[[int], Iterable[tuple[int, bytes]]]


class SourceError(Exception):
    """One entry cannot be packed. The message says why, without its path."""


class _File:
    """A file whose chunks are not all stored yet."""

    __slots__ = ("failed", "inode", "missing", "names", "number", "started")

    def __init__(self, number: int, inode: Inode, name: Name) -> None:
        self.number = number
        self.inode = inode
        self.names = [name]
        self.missing = 1  # chunks, and one more until it has been read to its end
        self.started = False  # whether it is in the index, as an orphan
        self.failed = False


class Builder:
    """For one thread, on a store that no other thread uses. The `inode` arguments carry attributes only."""

    def __init__(
        self,
        store: WritableStore,
        policy: Policy,
        pool: Executor,
        advance: Callable[[int], None],
        *,
        may_delete: bool = False,
    ) -> None:
        self.deleted = 0
        self.ingests: dict[int, Ingest] = {}  # by grade
        self._store = store
        self._tree = store.tree
        self._entries = store.index.entries
        self._policy = policy
        self._grade = grade_of(policy)
        self._pool = pool
        self._advance = advance
        self._may_delete = may_delete
        self._unfinished: dict[int, _File] = {}
        self._promised: dict[Name, int] = {}  # names that an unfinished file will take
        self._uncommitted = 0
        self._small_files: list[tuple[int, int]] = []

    def existing(self, directory: int, name: bytes) -> tuple[int, Inode] | None:
        number = self._entries.get((directory, name))
        return None if number is None else (number, self._tree.child(directory, number))

    def directory(self, parent: int, name: bytes, inode: Inode | None = None) -> int:
        """Make a directory, or bring one up to date. Without `inode`, one that exists is left as it is."""
        found = self.existing(parent, name)
        if found and S_ISDIR(found[1].mode):
            if inode:
                self.update_directory(found[0], inode)
            return found[0]
        now = time_ns()
        inode = inode or Inode(S_IFDIR | 0o755, os.geteuid(), os.getegid(), 0, 0, now, now, now)
        number = self._tree.new_number()
        policy = inode.policy or self._inherited(parent)
        self._tree.put(number, inode._replace(links=2, size=0, policy=policy, parent=parent))
        self._name((parent, name), number, is_directory=True)
        self._count_entry()
        return number

    def update_directory(self, number: int, inode: Inode) -> None:
        old = self._tree.inode(number)
        new = inode._replace(links=old.links, size=0, policy=inode.policy or old.policy, parent=old.parent)
        if new._replace(atime=old.atime) != old:  # a mere look at the source is no change
            self._tree.put(number, new)

    def special(self, directory: int, name: bytes, inode: Inode) -> int:
        """Anything that has no chunks: a link, a device, a FIFO, a socket."""
        self._require_replaceable(directory, name)
        number = self._tree.new_number()
        self._tree.put(number, inode._replace(links=1, size=len(inode.target), held=len(inode.target)))
        self._name((directory, name), number)
        self._count_entry()
        return number

    def file(self, directory: int, name: bytes, inode: Inode, read: Reader) -> int:
        """Queue a regular file. If `read` raises, the name keeps what it had."""
        old = self._require_replaceable(directory, name)
        policy = inode.policy or (old[1].policy if old else 0) or self._inherited(directory)
        grade = policy & ~EXPLICIT or self._grade
        ingest = self.ingests.get(grade) or self._new_ingest(grade)
        shift = chunk_shift_for(grade)
        if old and S_ISREG(old[1].mode) and old[1].size > 1 << min(shift, old[1].chunk_shift):
            shift = old[1].chunk_shift  # so that the chunks that did not change are found again
        file = _File(
            self._tree.new_number(),
            Inode(*inode[:11], shift, policy, 0, 0, b"", inode.xattrs),
            (directory, name),
        )
        self._unfinished[file.number] = file
        self._promised[directory, name] = file.number
        held = 0
        try:
            for position, content in read(1 << shift):
                file.missing += 1
                held += len(content)
                replaces = self._tree.chunk(*old, position) if old else 0
                ingest.add(content, partial(self._fill, file, position), replaces)
                if ingest.full and (position + 1) << shift < inode.size:
                    self.commit()
        except BaseException:
            self._abandon(file)
            raise
        file.inode = Inode(*file.inode[:8], held, *file.inode[9:])
        self._advance(inode.size - held)
        self._one_less_missing(file)
        if inode.size <= SMALL_BLOCK and len(self._small_files) < _MAX_LOOSE:
            self._small_files.append((file.number, grade))
        if ingest.full:
            self.commit()
        self._count_entry()
        return file.number

    def link(self, directory: int, name: bytes, number: int) -> None:
        """Give one more name to what `file` or `special` returned."""
        self._require_replaceable(directory, name)
        if file := self._unfinished.get(number):
            file.names.append((directory, name))
            self._promised[directory, name] = number
        elif self._entries.get((directory, name)) != number:
            inode = self._store.index.inodes.get(number)
            if inode is None:
                raise SourceError("is a hard link to a file that is no longer there")
            self._tree.put(number, inode._replace(links=inode.links + 1))
            self._name((directory, name), number)

    def prune(self, directory: int, keep: Callable[[bytes, Inode], bool]) -> None:
        """Delete the entries of one directory that `keep` rejects, with all below them."""
        for name, number in self._tree.entries(directory):
            if not keep(name, self._tree.child(directory, number)):
                self.deleted += self._unname((directory, name))

    def commit(self) -> None:
        for ingest in self.ingests.values():
            ingest.flush()
        self._store.commit()
        self._uncommitted = 0

    def finish(self) -> None:
        for ingest in self.ingests.values():
            ingest.flush()
        note_loose(
            self._store, self._small_files, sum(ingest.small_bytes for ingest in self.ingests.values())
        )
        # Not sooner: the chunks of a file that an interrupted run left unfinished have just been of use.
        self._tree.remove_orphans()

    def _new_ingest(self, grade: int) -> Ingest:
        policy = policy_of(grade, effort_of(self._policy))
        self.ingests[grade] = Ingest(
            self._store, policy, self._pool, strict=grade != self._grade, advance=self._advance
        )
        return self.ingests[grade]

    def _inherited(self, directory: int) -> int:
        return self._tree.inode(directory).policy & ~EXPLICIT

    def _count_entry(self) -> None:
        self._uncommitted += 1
        if self._uncommitted >= _MAX_UNCOMMITTED:
            self.commit()

    def _require_replaceable(self, directory: int, name: bytes) -> tuple[int, Inode] | None:
        old = self.existing(directory, name)
        if old and S_ISDIR(old[1].mode) and not self._may_delete and not self._tree.is_empty(old[0]):
            raise SourceError("the store has a folder with files in it there; use --delete to replace it")
        return old

    def _fill(self, file: _File, position: int, record_id: int) -> bool:
        if file.failed:
            return False
        if position == 0 and file.missing == 1 and not file.started:
            file.inode = Inode(*file.inode[:9], record_id, *file.inode[10:])
        else:
            if not file.started:
                file.started = True
                self._tree.put(file.number, file.inode._replace(links=0, held=0))
                self._tree.orphan(file.number)
            self._tree.set_chunk(file.number, position, record_id)
            inode = self._tree.inode(file.number)
            self._tree.put(
                file.number, inode._replace(held=inode.held + self._store.records.place(record_id).size)
            )
        self._one_less_missing(file)
        return True

    def _one_less_missing(self, file: _File) -> None:
        file.missing -= 1
        if file.missing:
            return
        del self._unfinished[file.number]
        names = [name for name in dict.fromkeys(file.names) if self._promised.get(name) == file.number]
        inode = self._tree.inode(file.number) if file.started else file.inode
        self._tree.put(file.number, inode if inode.links == len(names) else inode._replace(links=len(names)))
        if file.started:
            self._store.index.orphans.delete(file.number)
        for name in names:
            self._name(name, file.number)
        if not names:
            self._tree.remove(file.number)

    def _abandon(self, file: _File) -> None:
        """What it has stored stays, as an orphan, until `finish`."""
        file.failed = True
        del self._unfinished[file.number]
        self._promised.pop(file.names[0], None)

    def _name(self, name: Name, number: int, *, is_directory: bool = False) -> None:
        self._promised.pop(name, None)
        if self._entries.get(name) is not None:
            self._unname(name)
        self._entries.put(name, number)
        if is_directory:
            self._count_subdirectories(name[0], 1)

    def _unname(self, name: Name) -> int:
        """Returns how many entries went."""
        count = 0
        stack = [name]
        while stack:
            directory, _ = name = stack[-1]
            number = self._entries.get(name)
            assert number is not None
            inode = self._tree.child(directory, number)
            if S_ISDIR(inode.mode) and (page := self._entries.page((number, b""), (number + 1, b""))):
                stack += [key for key, _ in page]
                continue
            stack.pop()
            self._entries.delete(name)
            count += 1
            if S_ISDIR(inode.mode):
                self._count_subdirectories(directory, -1)
            if S_ISDIR(inode.mode) or inode.links <= 1:
                self._tree.remove(number)
            else:
                self._tree.put(number, inode._replace(links=inode.links - 1))
        return count

    def _count_subdirectories(self, directory: int, change: int) -> None:
        inode = self._tree.inode(directory)
        self._tree.put(directory, inode._replace(links=max(2, inode.links + change)))


def descend(builder: Builder, path: bytes) -> int:
    """The directory at `path` in the store, made if it is missing."""
    number = ROOT
    for name in path.split(b"/"):
        if name in (b"", b"."):
            continue
        found = builder.existing(number, name)
        if found and not S_ISDIR(found[1].mode):
            raise OSError(errno.ENOTDIR, os.strerror(errno.ENOTDIR), os.fsdecode(path))
        number = builder.directory(number, name)
    return number
