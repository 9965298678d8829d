"""Keeping the snapshots: exact where their history is left, and each a sound tree where it is not."""

import os
from collections.abc import Iterator
from heapq import merge
from itertools import count, groupby
from operator import itemgetter
from time import time_ns
from typing import Any

from ...errors import DamagedError
from ...index import features
from ...index.rows import MAX_FILE_SIZE, ROOT, Inode, is_valid_name
from ...index.schemas import CHUNKS, ENTRIES, INODES, PAST_SCHEMAS, SNAPSHOTS
from ...index.tables import Index
from ...store.past.catalog import FOLDER_NAME, Catalog, Snapshot
from ...store.past.view import index_at
from ..check.audit import Audit
from ..check.report import some_snapshots
from ..check.scratch import spill
from ..check.timeline import Timeline
from .counters import Counters
from .files import Chunks, FileRepair, chunks_of, replace_file, tail_sum
from .history import History
from .moment import Moment
from .names import SnapshotNameRepair
from .records import RecordRepair
from .report import RepairReport

_NAME_KEPT = 200


class SnapshotRepair:
    def __init__(self, history: History, records: RecordRepair, report: RepairReport) -> None:
        self.changed = False
        self._history = history
        self._index = history.index
        self._records = records
        self._report = report
        self._exact: set[int] = set()  # though history is lost
        self._mend_list()
        self.catalog = Catalog(self._index)

    def put_back(self) -> None:
        """A lost commit takes past rows with it, and lets later changes show. What came before it is still known."""
        before = self._history.before_loss
        if not before or not self._history.doubt:
            return
        try:
            earlier = Catalog(before)
            self._exact = {each.number for each in earlier.all() if each.number in self.catalog}
        except DamagedError:
            return
        names = {key[:2] for key in self._changed_keys(before, ENTRIES.number)}
        files = {key[0] for schema in (INODES, CHUNKS) for key in self._changed_keys(before, schema.number)}
        for snapshot in sorted(self._exact, reverse=True):
            then, now = (
                index_at(before, earlier, snapshot),
                Moment(self._history, self.catalog, snapshot).index,
            )
            for name in names:
                if (number := then.entries.get(name)) != now.entries.get(name):
                    now.entries.put(name, number) if number else now.entries.delete(name)
            for number in files:
                old, new = _file(then, number), _file(now, number)
                if old != new and not self._is_reencoded(*old, *new):
                    replace_file(now, number, *old)

    def mend(self, files: FileRepair, counters: Counters, store: str) -> None:
        """Each by itself, as the live tree is."""
        snapshots = self.catalog.all()
        places = Audit(Timeline(self._index, snapshots), self._size_of).run() if snapshots else []
        unsound = [snapshots[place] for place in places]
        for snapshot in reversed(unsound):
            self._mend_one(snapshot, files, counters, store)
        for table, key in Timeline(self._index, snapshots).unseen():
            table.delete(key)
            self.changed = True
            spill(self._index)
        if self._history.doubt:
            unsound += [snapshot for snapshot in snapshots if snapshot.number not in self._exact]
        if unsound:
            which = some_snapshots([snapshot.name for snapshot in sorted(set(unsound))])
            self._report.lost_history.append(f"parts of {which}; files there may be missing, older or newer")

    def _mend_one(self, snapshot: Snapshot, files: FileRepair, counters: Counters, store: str) -> None:
        self.changed = True
        moment, top = (
            Moment(self._history, self.catalog, snapshot.number),
            os.fsencode(f"{FOLDER_NAME}/{snapshot.name}/"),
        )
        stripped = files.run(moment)
        names = SnapshotNameRepair(moment, counters, store)
        names.connect()
        self._report.gone += [(top + path, why) for path, why in names.count_links(stripped)]
        self._report.found += [top + path for path in names.found]

    def _mend_list(self) -> None:
        """Deleted ones go. A lost commit can leave one without its row, or two with the same name."""
        table = self._index.snapshots
        rows = dict(table.items())
        lost = {number: (time_ns(), b"lost+found") for number in self._lost(rows)}
        taken, seen = {name for _, name in rows.values()}, set()
        for number, (time, name) in sorted((rows | lost).items(), reverse=True):
            if not name or number <= ROOT:
                table.delete(number)
            elif number in lost or name in seen or not is_valid_name(name):
                stem = name[:_NAME_KEPT] if is_valid_name(name) else b"lost+found"
                name = next(
                    each for tries in count(number) if (each := b"%s.%d" % (stem, tries)) not in taken
                )
                table.put(number, (time, name))
                self._report.lost_history.append(f"a snapshot's name; it is now {os.fsdecode(name)!r}")
            taken.add(name)
            seen.add(name)
        self.changed = dict(table.items()) != rows
        if table.page() and self._index.features.get(features.SNAPSHOTS) is None:
            self._index.features.put(features.SNAPSHOTS, 0)
            self.changed = True

    def _lost(self, rows: dict[int, tuple[int, bytes]]) -> set[int]:
        """Tags that no listed snapshot explains, and whose own row may have been in what is lost."""
        if not self._history.doubt:
            return set()
        listed = [Snapshot(number, "", 0) for number in rows]
        tags = {key[-1] for _, key in Timeline(self._index, listed).unseen()}
        return {tag for tag in tags - rows.keys() if not self._history.trusts(SNAPSHOTS.number, tag)}

    def _changed_keys(self, before: Index, table: int) -> Iterator[tuple[Any, ...]]:
        for number in table, PAST_SCHEMAS[table].number:
            rows = merge(before.tables[number].items(), self._index.tables[number].items(), key=itemgetter(0))
            for key, group in groupby(rows, itemgetter(0)):
                first, *others = group
                if others != [first]:
                    yield key if isinstance(key, tuple) else (key,)

    def _is_reencoded(self, old: Inode | None, was: Chunks, new: Inode | None, chunks: Chunks) -> bool:
        """Whether a file differs only in its records, which as far as they are left have the same content."""
        if not old or new != old._replace(head=chunks.get(0, 0), tail_sum=tail_sum(chunks)):
            return False
        if was.keys() != chunks.keys():
            return False

        def digest(record_id: int) -> bytes | None:
            return self._records.content_digest(self._records.header(record_id))

        return all(digest(was[at]) in (None, digest(chunks[at])) for at in was if was[at] != chunks[at])

    def _size_of(self, record_id: int) -> int | None:
        if not self._records.may_be_chunk(record_id, MAX_FILE_SIZE):
            return MAX_FILE_SIZE
        place = self._records.place(record_id)
        return place and place.size


def _file(index: Index, number: int) -> tuple[Inode | None, Chunks]:
    inode = index.inodes.get(number)
    return inode, chunks_of(index, number, inode) if inode else {}
