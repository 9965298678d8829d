"""The index as the runs that it is made of: what differs between two, and new runs for rows that changed."""

import zlib
from collections.abc import Callable, Iterable, Iterator
from heapq import merge
from itertools import groupby, islice
from operator import itemgetter
from typing import Any, NamedTuple

from ...errors import DamagedError
from ...index.schemas import RUN_ROWS, Schema
from ...index.sorted_map import Saved
from ...index.tables import CHECKPOINT_LEVEL, SCHEMAS, Index

Row = tuple[Any, Any]  # a key and its value, which is None for a row that goes
_BATCH_BYTES = 4 << 20


class Run(NamedTuple):
    first: Any  # its lowest key
    saved: Saved


class Runs:
    """Of a store that is open for reading, or of none. What only its commits hold is cut into runs here."""

    def __init__(self, index: Index | None, blame: Callable[[Exception], Exception]) -> None:
        """`blame` words a failure to read one."""
        self.tables: list[list[Run]] = [[] for _ in SCHEMAS]
        self.unsaved: dict[int, bytes] = {}
        self.next_saved = self.next_run = index.next_run if index else 1
        self._index = index
        self._blame = blame
        if index:
            checkpoint = index.prepare(index.freeze())
            self.unsaved, self.next_run = checkpoint.new_runs, index.next_run
            self.tables = [
                [Run(run.first, saved) for run, saved in zip(runs, places, strict=True)]
                for runs, places in zip(checkpoint.frozen, checkpoint.saved, strict=True)
            ]

    def read(self, run: Run) -> bytes:
        assert self._index
        try:
            return self.unsaved.get(run.saved.number) or self._index.read_run(run.saved)
        except DamagedError as error:
            raise self._blame(error) from None

    def rows(self, schema: Schema, runs: Iterable[Run] | None = None) -> Iterator[Row]:
        last = None
        for run in self.tables[schema.number] if runs is None else runs:
            try:
                keys, values = schema.unpack_rows(self.read(run))
                if keys[0] != run.first or (last is not None and keys[0] <= last):
                    raise DamagedError("a run of the index lies outside its range")
            except DamagedError as error:
                raise self._blame(error) from None
            last = keys[-1]
            yield from zip(keys, values, strict=True)


class Difference:
    """Between two versions of a table. Runs that both have are not even read, if they are known to be old."""

    def __init__(self, schema: Schema, old: Runs, new: Runs, known_below: int) -> None:
        self.schema = schema
        self.shared: dict[Run, Run] = {}  # each of the new ones that the old has, as it has it
        self._old = old
        self._new = new
        twins = {(run.first, *run.saved[1:]): run for run in old.tables[schema.number]}
        for run in new.tables[schema.number]:
            twin = twins.get((run.first, *run.saved[1:]))
            if twin and (run.saved.number < known_below or old.read(twin) == new.read(run)):
                self.shared[run] = twin

    def __iter__(self) -> Iterator[tuple[Any, Any, Any]]:
        """Each key whose row differs, with its old value and its new one. None stands for no row."""
        schema, kept = self.schema, set(self.shared.values())
        gone = [run for run in self._old.tables[schema.number] if run not in kept]
        new = self._new.rows(
            schema, [run for run in self._new.tables[schema.number] if run not in self.shared]
        )
        row = next(new, None)
        for key, value in self._old.rows(schema, gone):
            while row and row[0] < key:
                yield row[0], None, row[1]
                row = next(new, None)
            if not row or row[0] != key:
                yield key, value, None
                continue
            if row[1] != value:
                yield key, value, row[1]
            row = next(new, None)
        while row:
            yield row[0], None, row[1]
            row = next(new, None)


class NewRuns:
    """The tables of the next checkpoint. Their new runs are handed on as they are made."""

    def __init__(self, old: Runs, put: Callable[[list[tuple[int, bytes]]], None]) -> None:
        self.tables: list[list[Run]] = [[] for _ in SCHEMAS]
        self.next_run = old.next_run
        self._old = old
        self._put = put
        self._batch: list[tuple[int, bytes]] = []
        self._batch_bytes = 0

    def mirror(self, difference: Difference, source: Runs) -> None:
        schema = difference.schema
        for run in source.tables[schema.number]:
            if twin := difference.shared.get(run):
                self._keep(schema, twin)
            else:
                self._add(schema, run.first, source.read(run))

    def edit(self, schema: Schema, changes: Iterable[Row]) -> None:
        """The old table with those changes, whose keys rise."""
        runs, rest = self._old.tables[schema.number], iter(changes)
        upcoming = next(rest, None)

        def below(stop: Any) -> Iterator[Row]:
            nonlocal upcoming
            while upcoming and (stop is None or upcoming[0] < stop):
                yield upcoming
                upcoming = next(rest, None)

        if not runs:
            self._cut(schema, below(None))
        for at, run in enumerate(runs):
            stop = runs[at + 1].first if at + 1 < len(runs) else None
            if upcoming and (stop is None or upcoming[0] < stop):
                rows = merge(self._old.rows(schema, [run]), below(stop), key=itemgetter(0))
                self._cut(schema, ([*versions][-1] for _, versions in groupby(rows, itemgetter(0))))
            else:
                self._keep(schema, run)

    def flush(self) -> None:
        if self._batch:
            self._put(self._batch)
        self._batch, self._batch_bytes = [], 0

    def _cut(self, schema: Schema, rows: Iterable[Row]) -> None:
        present = (row for row in rows if row[1] is not None)
        while page := list(islice(present, RUN_ROWS)):
            keys, values = zip(*page, strict=True)
            self._add(schema, keys[0], schema.pack_rows(keys, values, CHECKPOINT_LEVEL))

    def _keep(self, schema: Schema, run: Run) -> None:
        if blob := self._old.unsaved.get(run.saved.number):
            self._add(schema, run.first, blob)
        else:
            self.tables[schema.number].append(run)

    def _add(self, schema: Schema, first: Any, blob: bytes) -> None:
        self.tables[schema.number].append(Run(first, Saved(self.next_run, zlib.crc32(blob), len(blob))))
        self._batch.append((self.next_run, blob))
        self.next_run += 1
        self._batch_bytes += len(blob)
        if self._batch_bytes >= _BATCH_BYTES:
            self.flush()
