"""The whole index: its tables, their changes as pieces for the journal, and checkpoints into the database."""

import zlib
from collections.abc import Iterator
from contextlib import suppress
from operator import attrgetter
from typing import Any, NamedTuple

from ..errors import DamagedError
from ..host.backend import is_bad_medium
from . import features, manifest, schemas
from .database import MANIFEST, Runs
from .lock import StoreLock
from .manifest import Manifest, Position
from .rows import Inode, Record, Stack, State
from .schemas import IMAGE_SCHEMAS, RUN_ROWS, TREE_SCHEMAS, Schema
from .sorted_map import FrozenRun, RunCache, Saved, SortedMap

SCHEMAS = [
    *TREE_SCHEMAS,
    *(schemas.RECORDS, schemas.HINTS, schemas.PACKS, schemas.DICTIONARIES),
    *(schemas.ORPHANS, schemas.UNSETTLED, schemas.LOOSE),
    *(schemas.FEATURES, schemas.SNAPSHOTS, *schemas.PAST_SCHEMAS, schemas.PATCHES),
]
_COMMIT_ORDER = sorted(SCHEMAS, key=lambda schema: schema is not schemas.FEATURES)
_FEW_ROWS, _WHOLE = 3, (slice(None),)  # too few to be cut, however bulky
_CHANGES = attrgetter("changes")
_COMMIT_LEVEL = 1
CHECKPOINT_LEVEL = 13  # the lowest that finds matches of three bytes

Changes = list[dict[Any, Any]]  # for each table


class Piece(NamedTuple):
    """Up to one run of rows to put into a table, or of keys to delete from it."""

    table: int
    deletes: bool
    blob: bytes


class Checkpoint(NamedTuple):
    """Every table at one moment, ready to be saved."""

    frozen: list[list[FrozenRun]]
    saved: list[list[Saved]]
    new_runs: dict[int, bytes]
    dense: bool  # whether it lists that feature


class Index:
    """Threads call under `lock`, but for the methods that say "needs no lock".

    Only a transaction edits the index of a store. Repair and check build others.
    """

    def __init__(self, database: Runs, cache_limit: int, *, empty: bool = False) -> None:
        self.database = database
        self.checksum = b""  # of the manifest
        if empty:
            found = Manifest(State(), Position(), MANIFEST + 1, [[] for _ in SCHEMAS])
        else:
            found = manifest.unpack(summary := database.read(MANIFEST), SCHEMAS)
            self.checksum = summary[:4]
        self.saved_state = found.state
        self.resume = found.resume
        self.saved_bytes = sum(saved.length for runs in found.tables for _, saved in runs)
        self.next_run = found.next_run
        self._in_database: set[int] | None = None
        self.lock = StoreLock()
        self._cache = RunCache(cache_limit)
        self.tables: list[SortedMap[Any, Any]] = [
            SortedMap(schema, runs, self.read_run, database.fetch, self._cache, self.lock)
            for schema, runs in zip(SCHEMAS, found.tables, strict=True)
        ]
        self.inodes: SortedMap[int, Inode] = self.tables[0]
        self.entries: SortedMap[tuple[int, bytes], int] = self.tables[1]  # (directory, name): inode
        self.chunks: SortedMap[tuple[int, int], int] = self.tables[2]  # (inode, chunk number from 1): record
        self.records: SortedMap[int, Record] = self.tables[3]
        self.hints: SortedMap[int, bytes] = self.tables[4]  # record: the start of its hash, its signature
        self.packs: SortedMap[int, int] = self.tables[5]  # pack: its live bytes if it has any, or STRAY
        self.dictionaries: SortedMap[int, int] = self.tables[6]  # record: policy id
        self.orphans: SortedMap[int, int] = self.tables[7]  # inodes without a name: 0
        self.unsettled: SortedMap[int, tuple[int, int]] = self.tables[8]  # inode: policy id due, effort
        self.loose: SortedMap[int, int] = self.tables[9]  # small files that wait for a dictionary: policy id
        self.features: SortedMap[bytes, int] = self.tables[10]  # name: 0
        self.snapshots: SortedMap[int, tuple[int, bytes]] = self.tables[11]  # time, and name unless deleted
        # See store.past. Keys are those of the tree and then a tag, or the start of that as a bound.
        self.past_inodes: SortedMap[tuple[int, ...], Inode] = self.tables[12]
        self.past_entries: SortedMap[tuple[Any, ...], int] = self.tables[13]
        self.past_chunks: SortedMap[tuple[int, ...], int] = self.tables[14]
        self.patches: SortedMap[int, Stack] = self.tables[15]  # by record
        features.require_known(name for name, _ in self.features.items())

    @property
    def changed(self) -> bool:
        return any(map(_CHANGES, self.tables))

    @property
    def unsaved_memory(self) -> int:
        """About what must stay in memory until the next checkpoint."""
        return self._cache.unsaved

    def stack_of(self, record_id: int) -> Iterator[Stack]:
        """The rows of a patch and of those below it. None for any other record."""
        while (stack := self.patches.get(record_id)) and stack.base < record_id:
            yield stack
            record_id = stack.base

    def take_changes(self) -> Changes:
        taken = [table.changes for table in self.tables]
        for table in self.tables:
            table.changes = {}
        return taken

    def restore_changes(self, taken: Changes) -> None:
        """Take back changes whose commit failed."""
        for table, changes in zip(self.tables, taken, strict=True):
            table.changes = changes | table.changes

    def apply(self, piece: Piece) -> None:
        if piece.table >= len(self.tables):
            raise DamagedError("a commit names a table that does not exist")
        table = self.tables[piece.table]
        if piece.deletes:
            for key in table.schema.unpack_keys(piece.blob):
                table.delete(key)
        else:
            keys, values = table.schema.unpack_rows(piece.blob)
            if table is self.features:
                features.require_known(keys)
            for key, value in zip(keys, values, strict=True):
                table.put(key, value)

    def freeze(self) -> list[list[FrozenRun]]:
        return [table.freeze() for table in self.tables]

    def prepare(self, frozen: list[list[FrozenRun]]) -> Checkpoint:
        """Compress the runs that changed. Needs no lock."""
        dense = any(
            features.DENSE
            in (schemas.FEATURES.unpack_rows(self.read_run(run.saved))[0] if run.saved else run.keys)
            for run in frozen[schemas.FEATURES.number]
        )
        checkpoint = Checkpoint(frozen, [[] for _ in SCHEMAS], {}, dense)
        for schema, runs, places in zip(SCHEMAS, frozen, checkpoint.saved, strict=True):
            for run in runs:
                place = run.saved
                if place is None:
                    blob = schema.pack_rows(run.keys, run.values, CHECKPOINT_LEVEL, dense=dense)
                    place = Saved(self.next_run, zlib.crc32(blob), len(blob))
                    checkpoint.new_runs[place.number] = blob
                    self.next_run += 1
                places.append(place)
        return checkpoint

    def tree_pieces(self, checkpoint: Checkpoint) -> Iterator[Piece]:
        """A full copy of the names and attributes, past ones too. Needs no lock."""
        for schema in IMAGE_SCHEMAS:
            for place in checkpoint.saved[schema.number]:
                yield Piece(
                    schema.number, False, checkpoint.new_runs.get(place.number) or self.read_run(place)
                )

    def save(self, checkpoint: Checkpoint, state: State, resume: Position, *, has_readers: bool) -> None:
        """Write the checkpoint. Older runs stay for as long as there are readers. Needs no lock."""
        tables = [
            [(run.first, place) for run, place in zip(runs, places, strict=True)]
            for runs, places in zip(checkpoint.frozen, checkpoint.saved, strict=True)
        ]
        summary = manifest.pack(Manifest(state, resume, self.next_run, tables), SCHEMAS)
        self.database.heal_on_disk()
        present = self.database.numbers() if self._in_database is None else self._in_database
        needed = {MANIFEST, *(place.number for places in checkpoint.saved for place in places)}
        obsolete = set() if has_readers else present - needed
        self._in_database = None  # unknown, should the write fail
        self.database.write([(MANIFEST, summary), *checkpoint.new_runs.items()], sorted(obsolete))
        self._in_database = present - obsolete | needed
        self.saved_state, self.resume, self.checksum = state, resume, summary[:4]
        self.saved_bytes = sum(place.length for places in checkpoint.saved for place in places)

    def mark_saved(self, checkpoint: Checkpoint) -> None:
        self._cache.unsaved = sum(map(SortedMap.mark_saved, self.tables, checkpoint.frozen, checkpoint.saved))

    def has_old_runs(self) -> bool:
        """Whether index.db keeps any for a reader. Needs no lock."""
        tables = manifest.unpack(self.database.read(MANIFEST), SCHEMAS).tables
        return self.database.numbers() != {MANIFEST, *(saved.number for runs in tables for _, saved in runs)}

    def read_run(self, place: Saved) -> bytes:
        try:
            return _checked(self.database.read(place.number), place)
        except (DamagedError, OSError) as error:
            for afresh in (False, True) if isinstance(error, DamagedError) or is_bad_medium(error) else ():
                with suppress(DamagedError):
                    if self.database.heal(afresh=afresh):
                        return _checked(self.database.read_healed(place.number), place)
            raise


def _checked(blob: bytes, place: Saved) -> bytes:
    if zlib.crc32(blob) != place.checksum:
        raise DamagedError("a part of index.db fails its checksum")
    return blob


def changes_as_pieces(taken: Changes) -> Iterator[Piece]:
    """Features go first, so that a release refuses one by name before it meets what that brings."""
    for schema in _COMMIT_ORDER:
        if changes := taken[schema.number]:
            yield from rows_as_pieces(schema, changes)


def rows_as_pieces(schema: Schema, changes: dict[Any, Any]) -> Iterator[Piece]:
    """A value of None deletes its key."""
    keys = sorted(changes)
    values = [*map(changes.__getitem__, keys)]
    if None in values:
        deleted = [key for key in keys if changes[key] is None]
        for start in range(0, len(deleted), RUN_ROWS):
            yield Piece(
                schema.number, True, schema.pack_keys(deleted[start : start + RUN_ROWS], _COMMIT_LEVEL)
            )
        keys = [key for key in keys if changes[key] is not None]
        values = [*map(changes.__getitem__, keys)]
    if keys:
        for piece in schema.cut(values) if len(keys) > _FEW_ROWS else _WHOLE:
            yield Piece(schema.number, False, schema.pack_rows(keys[piece], values[piece], _COMMIT_LEVEL))
