"""Directory listings whose offsets stay valid while the directory changes."""

from bisect import bisect_right
from collections.abc import Iterator

from ..store.tree import Tree

FIRST_OFFSET = 3  # after "." and ".."
_MAX_UNOPENED = 8


class _Listing:
    """Each name keeps its offset for as long as anyone has the directory open. New names go last."""

    def __init__(self) -> None:
        self.opened = 0
        self.loaded = False
        self.pristine = True  # the offsets are those that a fresh listing would give
        self.entries: list[tuple[int, bytes]] = []  # offset and name; some may have been removed
        self.current: dict[bytes, tuple[int, int]] = {}  # name: offset and inode
        self.next_offset = FIRST_OFFSET

    def add(self, name: bytes, number: int) -> None:
        if name in self.current:
            self.current[name] = self.current[name][0], number
        else:
            self.current[name] = self.next_offset, number
            self.entries.append((self.next_offset, name))
            self.next_offset += 1

    def remove(self, name: bytes) -> None:
        self.current.pop(name, None)
        if len(self.entries) > 2 * len(self.current) + 64:
            self.entries = [(offset, name) for name, (offset, _) in self.current.items()]


class Listings:
    """The store's lock covers every call."""

    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self._open: dict[int, _Listing] = {}
        self._unopened: dict[int, _Listing] = {}  # a read-only mount gets no word of opening
        self._cached: set[int] = set()  # the kernel may hold their pristine listing

    def open(self, directory: int) -> bool:
        """Returns whether a listing that the caller kept from earlier is still good."""
        listing = self._open.get(directory)
        if listing is None:
            listing = self._open[directory] = _Listing()
        listing.opened += 1
        return directory in self._cached

    def close(self, directory: int) -> None:
        listing = self._open[directory]
        listing.opened -= 1
        if not listing.opened:
            del self._open[directory]

    def forget(self, directory: int) -> None:
        self._cached.discard(directory)

    def read(self, directory: int, after: int) -> Iterator[tuple[int, bytes, int]]:
        """Offset, name and inode of the entries past an offset."""
        listing = self._open.get(directory) or self._unopened.get(directory)
        if listing is None:
            if len(self._unopened) >= _MAX_UNOPENED:
                del self._unopened[next(iter(self._unopened))]
            listing = self._unopened[directory] = _Listing()
        if not listing.loaded:
            self._load(directory, listing)
        if listing.pristine:
            self._cached.add(directory)
        entries, current = listing.entries, listing.current
        for at in range(bisect_right(entries, (after + 1,)), len(entries)):
            offset, name = entries[at]
            now = current.get(name)
            if now and now[0] == offset:
                yield offset, name, now[1]

    def before_change(self, directory: int, name: bytes, number: int | None) -> None:
        """A name is about to be set, or with None removed."""
        listing = self._open.get(directory)
        if listing:
            if not listing.loaded and directory in self._cached:
                self._load(directory, listing)  # someone may be halfway through the kernel's copy
            if listing.loaded:
                listing.pristine = False
                listing.remove(name) if number is None else listing.add(name, number)
        self._cached.discard(directory)
        self._unopened.pop(directory, None)

    def _load(self, directory: int, listing: _Listing) -> None:
        rows = list(enumerate(self._tree.entries(directory), FIRST_OFFSET))
        listing.entries = [(offset, name) for offset, (name, _) in rows]
        listing.current = {name: (offset, number) for offset, (name, number) in rows}
        listing.next_offset = FIRST_OFFSET + len(rows)
        listing.loaded = True
