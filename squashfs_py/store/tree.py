"""Files and directories in terms of the index's rows. No POSIX rules: those are the vfs's."""

import errno
import os
from collections.abc import Iterable, Iterator, Sequence
from stat import S_ISDIR
from typing import NamedTuple

from ..errors import DamagedError, DamagedIndexError
from ..index.rows import MAX_FILE_SIZE, ROOT, TAIL_MASK, Inode
from ..index.tables import Index
from .records import Records

MAX_PATH = 1 << 16  # in a walk; this also bounds its depth


Name = tuple[int, bytes]  # a directory, and a name in it


class Node(NamedTuple):
    path: bytes  # from the top of the walk, with no leading slash
    number: int
    inode: Inode


class Tree:
    """Reads. Beside a writer's threads, call under the store's lock; `entries` and `chunks` also work without."""

    def __init__(self, index: Index, records: Records, next_inode: int) -> None:
        self.next_inode = next_inode
        self.find = index.inodes.get
        self._index = index
        self._records = records

    def new_number(self) -> int:
        with self._index.lock.mutex:
            self.next_inode += 1
            return self.next_inode - 1

    def inode(self, number: int) -> Inode:
        inode = self.find(number)
        if inode is None:
            raise DamagedIndexError(f"inode {number} is missing from the index")
        return inode

    def child(self, directory: int, number: int) -> Inode:
        """The inode behind an entry. A directory has one parent and the root has none, so no walk can loop."""
        inode = self.find(number) or self.inode(number)
        if inode.parent != directory and S_ISDIR(inode.mode):
            raise DamagedError(f"directory {number} is listed outside its parent, which could form a cycle")
        return inode

    def first_children(
        self, directories: Sequence[int], numbers: Sequence[int], most_runs: int
    ) -> list[Inode]:
        """`child` for the first of many entries: those whose inodes lie in that many runs of the index."""
        found = self._index.inodes.get_first(numbers, most_runs)
        return [
            inode
            if inode and (inode.parent == directory or not S_ISDIR(inode.mode))
            else self.child(directory, number)
            for inode, directory, number in zip(found, directories, numbers, strict=False)
        ]

    def entries(self, directory: int) -> Iterator[tuple[bytes, int]]:
        """Names and inode numbers, in byte order."""
        for (_, name), number in self._rows_of(directory):
            yield name, number

    def children(self, directory: int) -> Iterable[tuple[bytes, int]]:
        """`entries`, for a caller that will look at their inodes."""
        if not self._index.lock.is_held():
            return self.entries(directory)
        entries = list(self.entries(directory))
        self._index.inodes.prefetch(number for _, number in entries)
        return entries

    def is_empty(self, directory: int) -> bool:
        return not self._index.entries.page((directory, b""), (directory + 1, b""), 1)

    def resolve(self, path: bytes) -> Node:
        """Find a path without following symbolic links. Raises OSError as `lstat` would."""
        number, inode = ROOT, self.inode(ROOT)
        names: list[bytes] = []
        for name in path.split(b"/"):
            if name in (b"", b"."):
                continue
            if not S_ISDIR(inode.mode):
                raise OSError(errno.ENOTDIR, os.strerror(errno.ENOTDIR), os.fsdecode(path))
            if name == b"..":
                number = inode.parent if names else ROOT
                inode, names = self.inode(number), names[:-1]
                continue
            found = self._index.entries.get((number, name))
            if found is None:
                raise OSError(errno.ENOENT, os.strerror(errno.ENOENT), os.fsdecode(path))
            number, inode = found, self.child(number, found)
            names.append(name)
        return Node(b"/".join(names), number, inode)

    def walk(self, top: Node | None = None) -> Iterator[Node]:
        """`top` (by default the root) and all below it, each directory before its contents."""
        top = top or self.resolve(b"")
        yield top
        prefix = top.path + b"/" if top.path else b""
        stack = [(prefix, self._rows_of(top.number), set[int]())] if S_ISDIR(top.inode.mode) else []
        while stack:
            prefix, rows, subdirectories = stack[-1]
            for (directory, name), number in rows:
                path, inode = prefix + name, self.child(directory, number)
                if len(path) > MAX_PATH:
                    raise DamagedError(f"a path in the store is longer than the limit of {MAX_PATH} bytes")
                if number in subdirectories:
                    raise DamagedError(f"directory {number} has two names")
                yield tuple.__new__(Node, (path, number, inode))
                if S_ISDIR(inode.mode):
                    subdirectories.add(number)
                    stack.append((path + b"/", self._rows_of(number), set()))
                    break
            else:
                stack.pop()

    def chunk(self, number: int, inode: Inode, position: int) -> int:
        """The record of a file's chunk; 0 for a hole. A record that is shorter than the chunk ends in a hole."""
        return (self._index.chunks.get((number, position)) or 0) if position else inode.head

    def chunks(
        self, number: int, inode: Inode, first: int = 0, stop: int = MAX_FILE_SIZE
    ) -> Iterator[tuple[int, int]]:
        """The positions and records of a file's chunks in a range of positions, holes left out."""
        if inode.head and first == 0 and stop > 0:
            yield 0, inode.head
        if inode.size > 1 << inode.chunk_shift:
            for (_, position), record_id in self._index.chunks.items((number, first), (number, stop)):
                yield position, record_id

    def next_chunks(self, number: int, inode: Inode, first: int, most: int) -> list[tuple[int, int]]:
        """The first few of `chunks`. Empty only if there are none."""
        found = [(0, inode.head)] if inode.head and first == 0 else []
        if inode.size > 1 << inode.chunk_shift:
            page = self._index.chunks.page((number, first), (number + 1, 0), most - len(found))
            found += [(position, record_id) for (_, position), record_id in page]
        return found

    def checked_chunks(self, number: int, inode: Inode) -> list[tuple[int, int]]:
        """All of `chunks`. Raises DamagedError if one is missing, or does not fit the file."""
        if inode.size > 1 << inode.chunk_shift:
            chunks = list(self.chunks(number, inode))
            self._index.records.prefetch(record_id for _, record_id in chunks)
        else:
            chunks = [(0, inode.head)] if inode.head else []
        held = tail_sum = 0
        for position, record_id in chunks:
            size = self._records.place(record_id).size
            if size > min(1 << inode.chunk_shift, inode.size - (position << inode.chunk_shift)):
                raise DamagedError(f"record {record_id} is larger than its place in the file")
            held += size
            tail_sum += record_id if position else 0
        if held != inode.held or tail_sum & TAIL_MASK != inode.tail_sum:
            raise DamagedError("the list of its chunks is incomplete")
        return chunks

    def _rows_of(self, directory: int) -> Iterator[tuple[Name, int]]:
        return self._index.entries.items((directory, b""), (directory + 1, b""))
