"""Keeping rows for snapshots before they change, and dropping them once none sees them. For transactions alone."""

import os
from bisect import bisect_left
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

from ...index.rows import TAIL_MASK, Inode
from ...index.sorted_map import SortedMap, Undo
from ...index.tables import Index
from ..ledger import STEP, Ledger
from .catalog import Catalog, Snapshot
from .versions import ABSENT, PAST_ALL, Past, Version, seen, versions


class Keeper:
    """Each past row holds a reference to its record. Whatever changes a file's chunks also changes its inode."""

    def __init__(self, index: Index, catalog: Catalog, ledger: Ledger, undo: Undo) -> None:
        self.past = Past(index)
        self.newest = 0  # the number of that snapshot: only the rows of lower inodes need keeping
        self._index = index
        self._catalog = catalog
        self._ledger = ledger
        self._undo = undo
        self._note_newest()

    def add_snapshot(self, snapshot: Snapshot) -> None:
        self._index.snapshots.put(snapshot.number, (snapshot.time, os.fsencode(snapshot.name)), self._undo)

    def delete_snapshot(self, snapshot: Snapshot) -> None:
        """Its row stays, without a name, until it is swept."""
        self._index.snapshots.put(snapshot.number, (0, b""), self._undo)

    def follow(self, snapshot: Snapshot) -> None:
        """Once either of those two stands."""
        if snapshot.number in self._catalog:
            self._catalog.note_deleted(snapshot)
        else:
            self._catalog.note_added(snapshot)
        self._note_newest()

    def keep_inode(self, number: int, new: Inode | None = None) -> None:
        """`new` is None if its chunks change, which the row need not show."""
        old = self._index.inodes.get(number)
        if not old or not old.links:
            if not new or not new.links:
                return
            old = ABSENT
        if old != new and not seen(self._index.past_inodes, (number,), self.newest):
            self._index.past_inodes.put((number, self.newest), old, self._undo)
            self._ledger.share([old.head])

    def keep_entry(self, name: tuple[int, bytes], new: int) -> None:
        table = self._index.past_entries
        kept = table.page((*name, self.newest), (*name, PAST_ALL), 2)
        if not kept:
            table.put((*name, self.newest), self._index.entries.get(name) or 0, self._undo)
        elif len(kept) == 1 and kept[0][1] == new:  # a temporary file leaves nothing behind
            table.delete(kept[0][0], self._undo)

    def keep_chunks(self, number: int, positions: Sequence[int]) -> None:
        """Position 0 goes with the inode."""
        positions = [position for position in positions if position]
        if not positions or not (viewer := self.past.last_to_see(number, self._catalog)):
            return
        table, rows = self._index.past_chunks, self._index.chunks
        table.prefetch((number, position, viewer) for position in positions)
        rows.prefetch((number, position) for position in positions)
        ids = []
        for position in positions:
            if seen(table, (number, position), viewer) is None:
                ids.append(rows.get((number, position)) or 0)
                table.put((number, position, viewer), ids[-1], self._undo)
        self._ledger.share(ids)

    def replace_record(self, number: int, position: int, old: int, new: int) -> int:
        """In a file's past rows, before the live ones. Returns how many held it. Counts no reference."""
        index = self._index
        inodes = list(self.past.inodes(number))
        if not position:
            holders = [version for version in inodes if version.value.head == old]
            for _, _, tag, inode in holders:
                index.past_inodes.put((number, tag), inode._replace(head=new), self._undo)
            return len(holders)
        chunks = list(versions(index.past_chunks, (number, position), (number, position + 1)))
        tags = [version.tag for version in chunks]
        ids = [*(version.value for version in chunks), index.chunks.get((number, position))]
        for _, after, tag, inode in inodes:
            viewer = self._catalog.first_after(after)
            if inode.links and viewer and viewer <= tag and ids[bisect_left(tags, viewer)] == old:
                tail_sum = inode.tail_sum + new - old & TAIL_MASK
                index.past_inodes.put((number, tag), inode._replace(tail_sum=tail_sum), self._undo)
        holders = [version for version in chunks if version.value == old]
        for version in holders:
            index.past_chunks.put((number, position, version.tag), new, self._undo)
        return len(holders)

    def sweep(
        self, table: SortedMap[Any, Any], start: tuple[Any, ...] | None
    ) -> tuple[tuple[Any, ...] | None, list[int]]:
        """Drop what no snapshot sees among the next rows. Returns where to go on, and the records to release."""
        index = self._index
        page = table.page(start, None, STEP)
        stop = (*page[-1][0][:-1], PAST_ALL) if len(page) == STEP else None
        dead: list[Version] = []
        kept: list[Version] = []
        for version in versions(table, start, stop):
            (kept if self._is_seen(table, version) else dead).append(version)
        if table is index.past_entries:
            dead += self._repeated_entries(kept)
        for version in dead:
            table.delete((*version.key, version.tag), self._undo)
        if table is index.past_inodes:
            numbers = {version.key[0] for version in dead}
            index.inodes.prefetch(numbers)
            for number in numbers:
                if self.past.latest(number) is None:
                    index.unsettled.delete(number, self._undo)
            return stop, [version.value.head for version in dead if version.value.head]
        return stop, [version.value for version in dead if version.value and table is index.past_chunks]

    def forget_snapshot(self, number: int) -> None:
        self._index.snapshots.delete(number, self._undo)

    def _is_seen(self, table: SortedMap[Any, Any], version: Version) -> bool:
        viewer = self._catalog.first_after(version.after)
        while viewer and viewer <= version.tag:
            if table is not self._index.past_chunks or self.past.is_seen_by(viewer, version.key[0]):
                return True
            viewer = self._catalog.first_after(viewer)
        return False

    def _repeated_entries(self, kept: list[Version]) -> list[Version]:
        """Those that say what the next version does. One such would keep the name of a file that came and went."""
        entries = self._index.entries
        entries.prefetch(version.key for version in kept)
        return [
            version
            for version, later in zip_longest(kept, kept[1:])
            if version.value
            == (later.value if later and later.key == version.key else entries.get(version.key) or 0)
        ]

    def _note_newest(self) -> None:
        newest = self._catalog.newest()
        self.newest = newest.number if newest else 0
