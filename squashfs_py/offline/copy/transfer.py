"""One copy, from the rows that differ to the checkpoint.

The order, and why TO is always its old state or its new one:
1. New records go into new packs, which are synced. No commit names them yet.
2. The new lineage is put beside the old, and counts only with the commit.
3. The commit follows in a pack of its own. In a folder it counts at once, as any writer's does.
4. An image follows if one is due. A first copy has only that, and no commit.
5. The destination adds parity and saves the checkpoint. Only then does anything go.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import suppress
from itertools import islice
from typing import Any

from ...errors import DamagedError
from ...host.backend import pack_name
from ...host.parity.percent import MAX_PERCENT
from ...index import manifest, schemas
from ...index.database import FORMAT_VERSION
from ...index.features import DENSE, PARITY
from ...index.manifest import Manifest, Position
from ...index.rows import STRAY, State
from ...index.schemas import RUN_ROWS, Schema
from ...index.tables import SCHEMAS, Piece, rows_as_pieces
from ...store.format.appender import Appender
from ...store.format.commits import entry_records
from ...store.format.header import COMMIT, IMAGE
from ...store.hints import HASH_PREFIX
from ...store.owned import IDS_PER_PACK
from ..check.timeline import chunk_records
from ..number_set import NumberSet
from . import fingerprint, tidying
from .accounts import Accounts
from .destination import Destination, Setup
from .kinship import Kinship, lineage_for
from .leftovers import Leftovers
from .report import CopyReport
from .runs import Difference, NewRuns, Row, Runs
from .sending import Sender
from .side import Side

_OWN = schemas.FEATURES, schemas.RECORDS, schemas.PACKS, schemas.DICTIONARIES, schemas.PATCHES
_MIRRORED = [schema for schema in SCHEMAS if schema not in _OWN]  # run for run
_WITH_HEADS = schemas.INODES.number, schemas.PAST_INODES.number
_WITH_CHUNKS = schemas.CHUNKS.number, schemas.PAST_CHUNKS.number


class Transfer:
    def __init__(self, source: Side, held: Side | None, kinship: Kinship | None, report: CopyReport) -> None:
        """`held` is what TO has to build on. Nothing is written yet."""
        self._source = source
        self._held = held
        self._report = report
        self._old = held.runs if held else Runs(None, source.blame)
        self._old_state = held.store.state if held else State()
        self._receipt = receipt = held.lineage.receipt if held else None
        is_untouched = bool(kinship and kinship.is_untouched)
        known_below = min(receipt.next_run, source.runs.next_saved) if receipt and is_untouched else 0
        self._differences = [Difference(schema, self._old, source.runs, known_below) for schema in _MIRRORED]
        self._accounts = Accounts(held.store if held else None)
        self._features = self._wanted_features()
        self._fingerprint = kinship.fingerprint if kinship and held else 0
        self._has_changes = self._features != dict(self._old.rows(schemas.FEATURES))
        self._void_from = receipt.next_record if receipt and not is_untouched else None
        self._new_from = receipt.next_record if receipt and is_untouched else self._old_state.next_record
        self._absent: NumberSet | None = None  # older records that FROM has, and TO has not
        self._compare()

    @property
    def percent(self) -> int:
        return min(self._features.get(PARITY, 0), MAX_PERCENT)

    @property
    def version(self) -> int:
        sides = filter(None, (self._source, self._held))
        return FORMAT_VERSION if self._features else max(side.store.index.database.version for side in sides)

    def run(self, to: Destination, setup: Setup, pool: Executor, advance: Callable[[int], None]) -> None:
        held = self._held.store if self._held else None
        backend = to.begin(setup)
        self._sizes = {number: backend.size(number) for number in backend.numbers()}
        self._require_packs()
        leftovers = Leftovers(
            backend, setup, self._old_state.next_pack, self._source.store, whole=to.is_rewritten
        )
        if held and self._void_from is not None:
            self._accounts.make_void(self._void_from)
        if held and not (self._has_changes or self._accounts.tainted or leftovers.may_hold_commits):
            if held.state.closed and held.index.saved_state.sequence == held.state.sequence:
                to.keep(self._packs_needed(held.index.saved_state.image_pack))
                return
        to.make_room(leftovers.useless)
        next_pack = max(self._old_state.next_pack, max(self._sizes, default=0) + 1)
        appender = Appender(backend, next_pack, to.pack_limit, version=setup.version, key=setup.key)
        sender = Sender(self._source.store, held, self._accounts, leftovers, is_near=to.is_near)
        sender.send(appender, pool, advance)
        self._accounts.release()
        if held:
            sizes = {number: size for number, size in self._sizes.items() if number not in leftovers.numbers}
            chosen = tidying.packs_to_empty(self._accounts.live_bytes(), sizes, to.pack_limit)
            tidying.empty(held, chosen | self._accounts.tainted, self._accounts, appender)
        for number in appender.open_numbers:
            appender.end_pack(number)
        appender.sync(appender.unsynced())
        for number in sorted(self._accounts.live_bytes().keys() & set(leftovers.numbers)):
            backend.sync(number)
        # Commits in TO that are not ours may name ids that FROM has given to other content.
        self._save(to, appender, needs_image=leftovers.may_hold_commits or bool(self._accounts.tainted))
        self._report.changed = True
        self._report.records, self._report.resumed_records = sender.sent, sender.adopted

    def _wanted_features(self) -> dict[bytes, int]:
        """A feature stays. So does TO's own amount of parity, until FROM's changes."""
        ours, theirs = (dict(runs.rows(schemas.FEATURES)) for runs in (self._old, self._source.runs))
        if PARITY in ours and self._receipt and self._receipt.percent == theirs.get(PARITY, 0):
            theirs.pop(PARITY, None)
        return ours | theirs

    def _compare(self) -> None:
        """Count what the rows that differ add to and take from each record's references."""
        gain, lose = self._accounts.gained.add, self._accounts.lost.add
        for difference in self._differences:
            table = difference.schema.number
            if table == schemas.HINTS.number and not self._held:
                continue
            for key, old, new in difference:
                self._has_changes = True
                if table in fingerprint.LINES:
                    self._fingerprint += fingerprint.weight(table, key, new) - fingerprint.weight(
                        table, key, old
                    )
                if table in _WITH_HEADS:
                    old, new = old and old.head, new and new.head
                elif table not in _WITH_CHUNKS:
                    if (
                        table == schemas.HINTS.number
                        and new
                        and (old or b"")[:HASH_PREFIX] != new[:HASH_PREFIX]
                    ):
                        self._compare_hint(key, old)
                    continue
                if old != new:
                    if old:
                        lose(old)
                    if new:
                        gain(new)
        self._fingerprint %= fingerprint.MODULUS
        for runs in self._old, self._source.runs:
            for record_id, _ in runs.rows(schemas.DICTIONARIES) if self._held else ():
                self._compare_record(record_id)
        if self._held and self._absent:  # a repair of TO may have had to leave chunks without their records
            for record_id in filter(self._absent.__contains__, chunk_records(self._held.store.index)):
                gain(record_id)

    def _compare_hint(self, record_id: int, old: bytes | None) -> None:
        """One that is new, or shows another hash than TO's."""
        if old:
            self._void_from = min(record_id, self._void_from or record_id)
        elif self._accounts.old(record_id):
            self._compare_record(record_id)
        elif record_id < self._new_from:
            self._absent = self._absent or NumberSet()
            self._absent.add(record_id)

    def _compare_record(self, record_id: int) -> None:
        """Once both sides have been written, an id may mean one thing here and another there."""
        if not self._held or (self._void_from is not None and record_id >= self._void_from):
            return
        ours, theirs = self._held.store, self._source.store
        if ours.records.get(record_id) and theirs.records.get(record_id):
            with suppress(DamagedError):
                one, other = ours.records.header(record_id), theirs.records.header(record_id)
                if (one.kind, one.digest) != (other.kind, other.digest):
                    self._void_from = record_id

    def _require_packs(self) -> None:
        if held := self._held:
            for number, live in held.store.index.packs.items():
                if live != STRAY and number not in self._sizes:
                    held.fail(f"packs/{pack_name(number)} is missing")

    def _journals(self, image_pack: int) -> list[int]:
        """TO's old packs that hold that image, or a commit since."""
        if not self._held:
            return []
        packs, newest = self._held.store.packs, self._old_state.next_pack
        return [each for each in self._sizes if image_pack <= each < newest and packs[each].may_hold_commits]

    def _packs_needed(self, image_pack: int) -> set[int]:
        listed = self._accounts.live_bytes()
        kept = {number for number, live in listed.items() if live != STRAY or number in self._sizes}
        return kept.union(self._journals(image_pack))

    def _save(self, to: Destination, appender: Appender, *, needs_image: bool) -> None:
        runs = NewRuns(self._old, to.put_runs)
        for difference in self._differences:
            runs.mirror(difference, self._source.runs)
        for schema in _OWN:
            runs.edit(schema, self._own_rows(schema))
        runs.flush()
        theirs, ours = self._source.store.state, self._old_state
        next_record = max(theirs.next_record, ours.next_record)
        # After a crash, a writer takes ids above those that its packs could hold.
        appender.next_pack = max(appender.next_pack, next_record // IDS_PER_PACK)
        image_pack = self._held.store.index.saved_state.image_pack if self._held else 0
        state = State(
            ours.sequence + 1 if self._held else max(1, theirs.sequence),
            *(max(theirs.next_inode, ours.next_inode), next_record, appender.next_pack + 1, image_pack),
            closed=1,
        )
        lineage = lineage_for(self._source, self._held, state, self._fingerprint)
        to.put_lineage(lineage.name, lineage.to_file(appender.key))
        packs = set()
        if self._held:
            journal = appender.start_image(is_commit=True)
            is_linked = appender.version >= FORMAT_VERSION
            commit = state._replace(link=ours.link if is_linked else 0)
            appender.write_image(journal, entry_records(COMMIT, commit, self._commit_pieces()))
            state = state._replace(link=journal.salt if is_linked else 0)
            resume, packs = Position(journal.number, journal.size), {journal.number}
            sizes = [self._sizes[number] for number in self._journals(image_pack + 1)]
            needs_image |= tidying.is_image_due([*sizes, journal.size], self._sizes.get(image_pack, 0))
            needs_image |= image_pack not in self._sizes
        if needs_image or not self._held:
            image = appender.start_image()
            state = state._replace(next_pack=image.number + 1, image_pack=image.number)
            solid = DENSE in self._features
            appender.write_image(image, entry_records(IMAGE, state, self._image_pieces(), solid=solid))
            resume, packs = Position(image.number + 1, 0), {image.number}
        tables: list[list[tuple[Any, Any]]] = [list(table) for table in runs.tables]
        to.publish(
            manifest.pack(Manifest(state, resume, runs.next_run, tables), SCHEMAS),
            {run.saved.number for table in runs.tables for run in table},
            packs | self._packs_needed(state.image_pack),
        )

    def _own_rows(self, schema: Schema) -> Iterable[Row]:
        """The changes to one of the tables that are not FROM's."""
        if schema is schemas.RECORDS:
            return self._accounts.record_rows()
        if schema not in (schemas.FEATURES, schemas.PACKS):
            return self._accounts.rows(schema.number)
        old = dict(self._old.rows(schema))
        new: dict[Any, int] = self._accounts.live_bytes() if schema is schemas.PACKS else self._features
        return [
            (key, new.get(key)) for key in sorted(old.keys() | new.keys()) if old.get(key) != new.get(key)
        ]

    def _commit_pieces(self) -> Iterator[Piece]:
        changes: list[tuple[Schema, Iterable[Row]]] = [(schema, self._own_rows(schema)) for schema in _OWN]
        changes += [(each.schema, ((key, new) for key, _, new in each)) for each in self._differences]
        for schema, rows in changes:
            rest = iter(rows)
            while page := dict(islice(rest, RUN_ROWS)):
                yield from rows_as_pieces(schema, page)

    def _image_pieces(self) -> Iterator[Piece]:
        source = self._source.runs
        for schema in schemas.IMAGE_SCHEMAS:
            if schema is schemas.FEATURES:
                yield from rows_as_pieces(schema, self._features)
            else:
                yield from (
                    Piece(schema.number, False, source.read(run)) for run in source.tables[schema.number]
                )
