"""Directory listings whose offsets stay valid while the directory changes, with no word of who is reading.

An entry's offset is its rank in byte order. Once a directory that has been listed changes, its names keep the
ranks that they had, and we remember only what came and went.
"""

import time
from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterator
from operator import itemgetter
from typing import NamedTuple

from ..index.rows import Inode
from ..index.sorted_map import successor
from ..index.tables import Index
from ..store.tree import Name, Tree

_DOTS = 2  # the offsets of "." and ".."
FIRST_OFFSET = 1 << 30  # new names count down from here, and 32-bit programs can still hold an offset
_MARK_EVERY = 32
_PAGE = 64
_MOST_FOLDER_RUNS, _MOST_CHILD_RUNS = 4, 12  # of inodes: all are in memory at once, whatever the cache
_FEWEST_KEPT = 8
_MAX_KEPT_NAMES = 400_000
_IN_USE_SECONDS = 10.0
_LISTING_COST = 4  # in names


class _Listing:
    """New names go first, so a reader that makes a file for each one that it meets still comes to an end."""

    __slots__ = ("added", "lowest", "marks", "order", "removed")

    def __init__(self) -> None:
        self.marks = [(0, b"")]  # ranks and names to start from, so that no reader counts from the top
        self.removed: list[bytes] = []  # of the names that have a rank, in order
        self.added: dict[bytes, int] = {}  # with their offsets
        self.order: list[tuple[int, bytes]] = []  # the same, negated; some may have been removed
        self.lowest = FIRST_OFFSET

    @property
    def cost(self) -> int:
        return len(self.removed) + len(self.order) + _LISTING_COST

    def add(self, name: bytes) -> None:
        self.lowest -= 1
        self.added[name] = self.lowest
        self.order.append((-self.lowest, name))

    def remove(self, name: bytes) -> None:
        if self.added.pop(name, None) is None:
            insort(self.removed, name)
        elif len(self.order) > 2 * len(self.added) + 64:
            self.order = [(-offset, kept) for kept, offset in self.added.items()]


_SHORT_AND_UNCHANGED = _Listing()


class WholeFolders(NamedTuple):
    """Folders by rising number, and their entries as columns. Each folder's offsets count up from FIRST_OFFSET."""

    folders: dict[int, Inode]
    names: list[Name]  # may include those of other folders
    numbers: list[int]
    inodes: list[Inode]


class Listings:
    """Call under the store's lock."""

    def __init__(self, index: Index) -> None:
        self._entries = index.entries
        self._inodes = index.inodes
        self._listed: dict[int, _Listing] = {}  # someone may be halfway through these
        self._changed: dict[int, float] = {}  # with the time of the last read; the least recently read first
        self._kept_names = 0

    def read(self, directory: int, after: int) -> Iterator[tuple[int, bytes, int]]:
        """Offset, name and inode of the entries past an offset."""
        listing = self._listed.setdefault(directory, _SHORT_AND_UNCHANGED)
        marks, removed, added, order = listing.marks, listing.removed, listing.added, listing.order
        if directory in self._changed:
            del self._changed[directory]
            self._changed[directory] = time.monotonic()
            for at in reversed(range(bisect_left(order, (-after,)))):
                negated, name = order[at]
                if added.get(name) == -negated and (number := self._entries.get((directory, name))):
                    yield -negated, name, number
        wanted = after + 1 - FIRST_OFFSET
        rank, name = marks[max(0, bisect_right(marks, (wanted + 1,)) - 1)]
        present = rank - bisect_left(removed, name)  # of the ranked names before this one
        start, stop = (directory, name), (directory + 1, b"")
        while page := self._entries.page(start, stop, _PAGE):
            for (_, name), number in page:
                if name in added:
                    continue
                rank = present + bisect_left(removed, name) if removed else present
                present += 1
                if rank >= marks[-1][0] + _MARK_EVERY:
                    marks = self._own(directory).marks
                    marks.append((rank, name))
                if rank >= wanted:
                    yield FIRST_OFFSET + rank, name, number
            if len(page) < _PAGE:
                return
            start = successor(page[-1][0])

    def whole(self, tree: Tree, first: int, most: int, most_rows: int) -> WholeFolders:
        """For a reader that walks the tree: a folder and those with the next numbers, if they have not changed."""
        page = self._entries.page((first, b""), None, most_rows)
        names = list(map(itemgetter(0), page))
        owners = list(map(itemgetter(0), names))
        folders = list(dict.fromkeys([first, *owners]))
        if len(page) == most_rows:
            folders.pop()  # it may go on
        del folders[most:]
        numbers = list(map(itemgetter(1), page[: bisect_right(owners, folders[-1])])) if folders else []
        inodes = tree.first_children(owners, numbers, _MOST_CHILD_RUNS)
        if len(inodes) < len(numbers):
            del folders[bisect_left(folders, owners[len(inodes)]) :]
        found = self._inodes.get_first(folders, _MOST_FOLDER_RUNS)
        unchanged = {
            folder: inode
            for folder, inode in zip(folders, found, strict=False)
            if inode and folder not in self._changed
        }
        self._listed.update(dict.fromkeys(set(unchanged).difference(self._listed), _SHORT_AND_UNCHANGED))
        rows = bisect_right(owners, max(unchanged, default=0))
        return WholeFolders(unchanged, names[:rows], numbers[:rows], inodes[:rows])

    def note(self, directory: int, name: bytes, is_new: bool) -> None:
        """A name has come, or gone. One that is only given to another inode keeps its offset."""
        if directory not in self._listed:
            return
        listing = self._own(directory)
        self._kept_names -= listing.cost if directory in self._changed else 0
        self._changed.setdefault(directory, time.monotonic())
        listing.add(name) if is_new else listing.remove(name)
        self._kept_names += listing.cost
        if listing.lowest <= _DOTS + 1:
            self.forget(directory)
        while self._kept_names > _MAX_KEPT_NAMES and len(self._changed) > _FEWEST_KEPT:
            oldest, read_at = next(iter(self._changed.items()))
            if time.monotonic() - read_at < _IN_USE_SECONDS:
                break  # its reader would miss names
            self.forget(oldest)

    def forget(self, directory: int) -> None:
        """Nobody has the directory open."""
        if (listing := self._listed.pop(directory, None)) and directory in self._changed:
            del self._changed[directory]
            self._kept_names -= listing.cost

    def _own(self, directory: int) -> _Listing:
        if self._listed[directory] is _SHORT_AND_UNCHANGED:
            self._listed[directory] = _Listing()
        return self._listed[directory]
