"""`.snapshots`: the folder itself, and the numbers under which the files in it show.

A snapshot gets a range of nodes when it is first seen, one for each inode that it can have. Ranges lie above all
inodes and are never given out again, so a node of a deleted snapshot cannot come to mean another file.
"""

import errno
import os
from bisect import bisect_right
from collections.abc import Callable, Iterator
from stat import S_IFDIR
from time import time_ns
from typing import NamedTuple

from ..index.rows import MAX_NUMBER, ROOT, Inode
from ..store.past.catalog import FOLDER_NAME, Snapshot
from ..store.store import Store
from .base import refusal
from .extended import ExtendedReading
from .filesystem import Vfs
from .listings import Listings
from .reading import Reading

NAME = os.fsencode(FOLDER_NAME)
FOLDER = MAX_NUMBER + 1  # its node; lower ones are the live tree's inodes

_NODE_LIMIT = 1 << 63
_MAX_BRANCHES = 64


class Branch(NamedTuple):
    """What reads one tree. An inode's node is `base` plus its number."""

    base: int
    store: Store
    reading: Reading
    extended: ExtendedReading
    listings: Listings


class SnapshotFolder:
    """Call under the store's lock."""

    def __init__(self, vfs: Vfs) -> None:
        # Hears of each snapshot that came or went, with the nodes that are now stale, and with no lock held.
        self.on_change: Callable[[range], None] = lambda stale: None
        self._vfs = vfs
        self._store = vfs.store
        self._catalog = vfs.store.snapshots
        self._ranges: list[tuple[int, Snapshot]] = []  # by their bases, in order
        self._bases: dict[Snapshot, int] = {}
        self._next_base = FOLDER
        self._branches: dict[int, Branch] = {}  # the least recently used first
        self._changed_at = time_ns()
        self._catalog.listeners.append(self._follow)

    @property
    def exists(self) -> bool:
        return (
            self._store.snapshot is None
            and len(self._catalog) > 0
            and self._store.index.entries.get((ROOT, NAME)) is None
        )

    def inode(self) -> Inode:
        root, time = self._store.tree.inode(ROOT), self._changed_at
        mode, links = S_IFDIR | root.mode & 0o555, 2 + len(self._catalog)
        return Inode(mode, root.uid, root.gid, links, 0, time, time, time, parent=ROOT)

    def find(self, name: bytes) -> int | None:
        """The node of a snapshot's top."""
        snapshot = self._catalog.find(os.fsdecode(name))
        return self._base_of(snapshot) + ROOT if snapshot else None

    def entries(self, after: int) -> Iterator[tuple[int, bytes, int]]:
        """As `Listings.read`. A snapshot's offset is its number plus one, which is past those of the dots."""
        number = after - 1
        while following := self._catalog.first_after(number):
            (snapshot,) = self._catalog.between(number, following)
            yield following + 1, os.fsencode(snapshot.name), self._base_of(snapshot) + ROOT
            number = following

    def branch(self, node: int) -> Branch:
        at = bisect_right(self._ranges, node, key=lambda each: each[0]) - 1
        if at < 0 or node - self._ranges[at][0] >= self._ranges[at][1].number:
            raise refusal(errno.ESTALE)
        base, snapshot = self._ranges[at]
        branch = self._branches.pop(base) if base in self._branches else self._new_branch(base, snapshot)
        self._branches[base] = branch
        if len(self._branches) > _MAX_BRANCHES:
            del self._branches[next(iter(self._branches))]
        return branch

    def _base_of(self, snapshot: Snapshot) -> int:
        if snapshot not in self._bases:
            if self._next_base + snapshot.number > _NODE_LIMIT:
                raise refusal(errno.EOVERFLOW)
            self._bases[snapshot] = self._next_base
            self._ranges.append((self._next_base, snapshot))
            self._next_base += snapshot.number
        return self._bases[snapshot]

    def _new_branch(self, base: int, snapshot: Snapshot) -> Branch:
        store, patience = self._store.at(snapshot), self._vfs.patience

        def describe(number: int) -> tuple[str, int]:
            patience.before_waiting()
            return store.blob_info(number, patience.check)

        reading, extended = self._vfs.reading.of(store), self._vfs.extended.of(store, describe)
        return Branch(base, store, reading, extended, Listings(store.index))

    def _follow(self, snapshot: Snapshot) -> None:
        self.on_change(self._store.view(self._note_change, snapshot))

    def _note_change(self, snapshot: Snapshot) -> range:
        self._changed_at = max(time_ns(), self._changed_at + 1)
        if snapshot.number in self._catalog or snapshot not in self._bases:
            return range(0)
        base = self._bases.pop(snapshot)
        del self._ranges[bisect_right(self._ranges, (base, snapshot)) - 1]
        self._branches.pop(base, None)
        return range(base + ROOT, base + snapshot.number)
