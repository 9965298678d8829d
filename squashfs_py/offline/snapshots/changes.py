"""Where two moments of one store may differ. The past rows between them say so, and all else is passed over."""

from collections.abc import Iterator
from heapq import merge
from itertools import groupby
from operator import itemgetter
from stat import S_ISDIR
from typing import NamedTuple

from ...errors import DamagedError
from ...index.rows import Inode
from ...store.past.versions import PAST_ALL
from ...store.store import Store
from ...store.tree import MAX_PATH, Node
from ..number_set import NumberSet
from ..paths import join


class Pair(NamedTuple):
    """What has one path at each of the two moments, if anything."""

    path: bytes
    old: Node | None
    new: Node | None


class Changes:
    """`old` and `new` are views of one open store, in either order."""

    def __init__(self, old: Store, new: Store) -> None:
        self._old, self._new = old, new
        self._suspects = NumberSet()  # inodes that both have, in or below which something changed
        first, last = sorted(side.snapshot.number if side.snapshot else PAST_ALL for side in (old, new))
        index = old.index
        names_to_find = 0
        for table in index.past_chunks, index.past_inodes, index.past_entries:
            for number, _ in groupby(key[0] for key, _ in table.items() if first <= key[-1] < last):
                before, after = old.tree.find(number), new.tree.find(number)
                if not before or not after or number in self._suspects:
                    continue
                if S_ISDIR(before.mode):
                    self._suspect_folder(number)
                elif table is index.past_chunks or essence(before) != essence(after):
                    self._suspects.add(number)
                    names_to_find += before.links
        self._suspect_folders_of_files(names_to_find)

    def pairs(self, top: Pair, *, within_removed: bool = True) -> Iterator[Pair]:
        """`top` and those below it that may differ, each folder before its contents."""
        stack = [iter([top])]
        while stack:
            for pair in stack[-1]:
                yield pair
                if is_folder(pair.new) or (within_removed and is_folder(pair.old)):
                    stack.append(self._below(pair))
                    break
            else:
                stack.pop()

    def _below(self, pair: Pair) -> Iterator[Pair]:
        old, new = _Listing(self._old, pair.old), _Listing(self._new, pair.new)
        for name, found in groupby(merge(old.entries(0), new.entries(1)), itemgetter(0)):
            numbers = [0, 0]
            for _, side, number in found:
                numbers[side] = number
            if numbers[0] != numbers[1] or numbers[0] in self._suspects:
                path = join(pair.path, name)
                if len(path) > MAX_PATH:
                    raise DamagedError(f"a path in the store is longer than the limit of {MAX_PATH} bytes")
                yield Pair(path, old.node(path, numbers[0]), new.node(path, numbers[1]))

    def _suspect_folder(self, number: int) -> None:
        while self._suspects.add(number):  # the top is its own parent
            number = self._old.tree.inode(number).parent

    def _suspect_folders_of_files(self, names: int) -> None:
        """A file that was changed in place does not say where it is, so this reads the names until all are found."""
        for (folder, _), number in self._old.index.entries.items() if names else ():
            if number in self._suspects and not S_ISDIR(self._old.tree.inode(number).mode):
                self._suspect_folder(folder)
                if not (names := names - 1):
                    return


class _Listing:
    def __init__(self, store: Store, node: Node | None) -> None:
        self._tree = store.tree
        self._folder = node.number if node and is_folder(node) else 0
        self._subfolders = NumberSet()

    def entries(self, side: int) -> Iterator[tuple[bytes, int, int]]:
        for name, number in self._tree.entries(self._folder) if self._folder else ():
            yield name, side, number

    def node(self, path: bytes, number: int) -> Node | None:
        node = Node(path, number, self._tree.child(self._folder, number)) if number else None
        if is_folder(node) and not self._subfolders.add(number):
            raise DamagedError(f"directory {number} has two names")
        return node


def is_folder(node: Node | None) -> bool:
    return node is not None and S_ISDIR(node.inode.mode)


def essence(inode: Inode) -> Inode:
    """Without what moves when a file is merely read, renamed or linked."""
    return inode._replace(links=0, parent=0, atime=0, ctime=0)
