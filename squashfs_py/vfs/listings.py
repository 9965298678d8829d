"""Directory listings whose offsets stay valid while the directory changes, with no word of who is reading.

An entry's offset is its place in byte order. That needs no memory until a directory that has been listed
changes; from then on its names keep the offsets that they had.
"""

from bisect import bisect_left
from collections.abc import Iterator

from ..store.tree import Tree

_DOTS = 2  # the offsets of "." and ".."
_FIRST = 1 << 30  # new names count down from here, and 32-bit programs can still hold an offset
_RECENT = 8
_MAX_KEPT_NAMES = 400_000
_LISTING_COST = 4  # in names


class _Listing:
    """New names go first, so a reader that makes a file for each one that it meets still comes to an end."""

    __slots__ = ("added", "current", "lowest", "original")

    def __init__(self, entries: Iterator[tuple[bytes, int]]) -> None:
        self.current = {name: (offset, number) for offset, (name, number) in enumerate(entries, _FIRST)}
        self.original = list(self.current)  # by offset, from _FIRST
        self.added: list[tuple[int, bytes]] = []  # negated offset and name; some may have been removed
        self.lowest = _FIRST

    def set(self, name: bytes, number: int | None) -> None:
        current = self.current
        if number is None:
            current.pop(name, None)
            if len(self.added) > 2 * len(current) + 64:
                self.added = [(-offset, kept) for kept, (offset, _) in current.items() if offset < _FIRST]
        elif name in current:
            current[name] = current[name][0], number
        else:
            self.lowest -= 1
            current[name] = self.lowest, number
            self.added.append((-self.lowest, name))

    def read(self, after: int) -> Iterator[tuple[int, bytes, int]]:
        current, added, original = self.current, self.added, self.original
        for at in reversed(range(bisect_left(added, (-after,)))):
            negated, name = added[at]
            if (now := current.get(name)) and now[0] == -negated:
                yield now[0], name, now[1]
        for at in range(max(0, after + 1 - _FIRST), len(original)):
            if (now := current.get(original[at])) and now[0] == _FIRST + at:
                yield now[0], original[at], now[1]


class Listings:
    """The store's lock covers every call."""

    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self._listed: set[int] = set()  # someone may be halfway through these, and they have not changed
        self._recent: dict[int, _Listing] = {}  # a few of them, to save reading the index for each page
        self._changed: dict[int, _Listing] = {}  # the least recently read first
        self._kept_names = 0

    def read(self, directory: int, after: int) -> Iterator[tuple[int, bytes, int]]:
        """Offset, name and inode of the entries past an offset."""
        listing = self._recent.get(directory)
        if listing is None:
            if listing := self._changed.pop(directory, None):
                self._changed[directory] = listing
            else:
                if len(self._recent) >= _RECENT:
                    del self._recent[next(iter(self._recent))]
                listing = self._recent[directory] = _Listing(self._tree.entries(directory))
                self._listed.add(directory)
        return listing.read(after)

    def before_change(self, directory: int, name: bytes, number: int | None) -> None:
        """A name is about to be set, or with None removed."""
        listing = self._changed.get(directory)
        if listing is None:
            if directory not in self._listed:
                return
            listing = self._recent.pop(directory, None) or _Listing(self._tree.entries(directory))
            self._listed.remove(directory)
            self._changed[directory] = listing
            self._kept_names += _cost(listing)
        before = len(listing.added)
        listing.set(name, number)
        self._kept_names += len(listing.added) - before
        if listing.lowest <= _DOTS + 1:
            self.forget(directory)
        while self._kept_names > _MAX_KEPT_NAMES and len(self._changed) > _RECENT:
            self.forget(next(iter(self._changed)))

    def forget(self, directory: int) -> None:
        """Nobody has the directory open."""
        self._listed.discard(directory)
        self._recent.pop(directory, None)
        if listing := self._changed.pop(directory, None):
            self._kept_names -= _cost(listing)


def _cost(listing: _Listing) -> int:
    return len(listing.original) + len(listing.added) + _LISTING_COST
