"""Whether TO is an earlier state of FROM, so that replacing it loses nothing; and the lineage that it then gets."""

import os
import zlib
from collections.abc import Iterable
from functools import cached_property
from itertools import chain
from stat import S_IFMT

from sqcodecs import varint

from ...errors import StoreError
from ...host.urls import resolved
from ...index.rows import State
from ...index.schemas import ENTRIES, HINTS, INODES, PAST_ENTRIES, PAST_INODES, SNAPSHOTS
from ...store.format.lineage import GUESSED, LOSSY, PACKED, PROVISIONAL, Lineage, Point, Receipt, Step
from ...store.hints import HASH_PREFIX
from ...store.identity import token_of
from .fingerprint import fingerprint, weight
from .runs import Difference
from .side import Side


class RefusedError(StoreError):
    """A copy would destroy something in TO."""


class Kinship:
    def __init__(self, source: Side, held: Side) -> None:
        self._source = source
        self._held = held
        lineage = held.lineage
        # As the last copy left it, down to the ids of its records.
        self.is_untouched = lineage.receipt is not None and not any(
            step.commits or step.flags for step in lineage.own_steps
        )

    @cached_property
    def fingerprint(self) -> int:
        """TO's."""
        receipt = self._held.lineage.receipt
        return receipt.fingerprint if receipt and self.is_untouched else fingerprint(self._held.runs)

    def require(self) -> None:
        """Raises RefusedError unless all that TO holds is FROM's, or was."""
        source, held = self._source, self._held
        if (point := self.shared_point()) is None:
            if not self._are_related():
                raise RefusedError(
                    f"{held.name}: is another store, and no copy of {source.name}; name a new folder, or delete it"
                )
            cause = (
                "is newer than, or has parted from,"
                if self._is_as_received
                else "has changes that are not in"
            )
            raise RefusedError(
                f"{held.name}: {cause} {source.name}, and a copy would lose those changes; copy to a new place"
            )
        if self._has_lost_since(point) and (self._would_lose() or self._would_alter_snapshots()):
            raise RefusedError(
                f"{source.name}: has lost files in a repair, and {held.name} may still have them; "
                "keep that, and copy to a new place"
            )

    def _has_lost_since(self, point: Point) -> bool:
        source, seen = self._source.lineage, {step.token for step in self._held.lineage.steps}
        return any(
            step.may_have_lost(source.commits_between(point, place))
            for place, step in enumerate(source.steps, source.dropped)
            if step.flags & LOSSY and place >= point.place and step.token not in seen
        )

    def _would_alter_snapshots(self) -> bool:
        """A lost chunk needs no test here: it names a record that cannot be sent."""
        ours, theirs = self._held.store, self._source.store
        snapshots = ours.snapshots.all()
        if not set(snapshots) <= set(theirs.snapshots.all()):
            return True
        views = [(ours.at(snapshot).index, theirs.at(snapshot).index) for snapshot in snapshots]
        for live, past in ((INODES, PAST_INODES), (ENTRIES, PAST_ENTRIES)) if views else ():
            table, old, new = live.number, self._held.runs, self._source.runs
            keys = chain(
                (key for key, _, _ in Difference(live, old, new, 0)),
                (key[0] if live is INODES else key[:-1] for key, _, _ in Difference(past, old, new, 0)),
            )
            for key in keys:
                for pair in views:
                    before, after = (weight(table, key, index.tables[table].get(key)) for index in pair)
                    if before and before != after:
                        return True
        return False

    def _would_lose(self) -> bool:
        """Whether a copy would take a name out of TO, or an older file into it."""
        old, new = self._held.runs, self._source.runs
        return any(
            ours and (not theirs or (schema is INODES and theirs.ctime < ours.ctime))
            for schema in (ENTRIES, SNAPSHOTS, INODES)
            for _, ours, theirs in Difference(schema, old, new, 0)
        )

    def shared_point(self) -> Point | None:
        """Where in FROM's history TO stands, if anywhere."""
        source, held = self._source.lineage, self._held.lineage
        if source.has_passed(own := held.last_point) and not self._has_parted_unsigned(own):
            return own
        received = held.as_received.last_point
        if self._is_as_received and source.has_passed(received):
            return received
        is_blank = not (received.step.commits or self._held.store.index.entries.page(most=1))
        if self._is_as_received and (is_blank or self._seems_earlier(received.step)):
            return Point(source.dropped, source.steps[0])
        origin = source.as_received.last_point
        return origin if self._is_origin(origin) else None

    def _has_parted_unsigned(self, own: Point) -> bool:
        """The first release signs nothing. So where it has written two copies, one step stands for the work of both."""
        source, held = self._source, self._held
        if not own.step.commits or own.place < held.lineage.length - len(held.lineage.own_steps):
            return False
        receipts = source.lineage.receipt, held.lineage.receipt
        if all(
            receipt and receipt.steps == own.place for receipt in receipts
        ):  # a copy's step makes no commit
            return True
        hints = Difference(HINTS, held.runs, source.runs, 0)
        return any(old and new and old[:HASH_PREFIX] != new[:HASH_PREFIX] for _, old, new in hints)

    @cached_property
    def _is_as_received(self) -> bool:
        """Whether whoever has written it since the last copy has changed nothing that shows."""
        lineage = self._held.lineage
        return lineage.receipt is not None and _is_unchanged(lineage, self.fingerprint)

    def _is_origin(self, origin: Point) -> bool:
        """Whether FROM is a copy of TO, which has at most encoded its files anew since."""
        source, held = self._source.lineage, self._held.lineage
        if not source.receipt or not held.has_passed(origin):
            return False
        at = origin.place - held.dropped
        since = held.steps[at + (held.steps[at].commits == origin.step.commits) :]
        return (
            not any(step.flags & PACKED for step in since) and self.fingerprint == source.receipt.fingerprint
        )

    def _are_related(self) -> bool:
        source, held = self._source.lineage, self._held.lineage
        if source.root == held.root:
            return True
        if not held.receipt or not self._is_unknown():
            return False
        return (held.receipt.place == _place_of(self._source) and not self._is_as_received) or self._agrees()

    def _is_unknown(self) -> bool:
        """Whether FROM's lineage cannot say if it has passed TO's point."""
        source, held = self._source.lineage, self._held.lineage
        place, step = held.as_received.last_point
        if step.flags & PROVISIONAL and source.dropped <= place < source.length:
            theirs = source.steps[place - source.dropped]
            has_its_start = not place or source.root == held.root
            return bool(has_its_start and theirs.flags & PACKED) and theirs.commits >= step.commits
        if source.root == held.root:
            return held.as_received.last_point.place < source.dropped
        return bool(source.steps[0].flags & GUESSED and not source.dropped)

    def _seems_earlier(self, step: Step) -> bool:
        receipt, state = self._held.lineage.receipt, self._source.store.state
        first = self._source.lineage.steps[0]
        if not receipt or not self._is_unknown():
            return False
        if first.flags & step.flags & GUESSED and first.commits < step.commits:
            return False
        if receipt.place not in (
            0,
            _place_of(self._source),
        ):  # two copies that have parted can agree in all else
            return False
        is_behind = state.next_inode < receipt.next_inode or state.next_record < receipt.next_record
        return not is_behind and self._agrees()

    def _agrees(self) -> bool:
        """No store gives a number twice. So one history shows in equal records, and two in unequal ones."""
        source, held = self._source, self._held
        receipt = held.lineage.receipt
        assert receipt
        for number, old, new in Difference(INODES, held.runs, source.runs, 0):
            if old and new and number < receipt.next_inode and S_IFMT(old.mode) != S_IFMT(new.mode):
                return False
        shares_records = False
        for record_id, hint in held.runs.rows(HINTS):
            if record_id < receipt.next_record and (theirs := source.store.index.hints.get(record_id)):
                if theirs[:HASH_PREFIX] != hint[:HASH_PREFIX]:
                    return False
                shares_records = True
        if shares_records or source.lineage.root == held.lineage.root:
            return True
        # All may have been replaced. Then it has none from that time.
        return receipt.place == _place_of(source) and not source.store.index.records.page(
            None, receipt.next_record, 1
        )


def lineage_for(source: Side, held: Side | None, state: State, tree: int) -> Lineage:
    """Of TO, once it is in that `state`. `tree` is its fingerprint then. The same copy gives the same lineage."""
    lineage, counters = source.lineage, source.store.state[1:3]
    if lineage.receipt and _is_unchanged(lineage, tree):  # its own steps go with the next copy that it gets
        counters, lineage = lineage.receipt[1:3], lineage.as_received
    steps = lineage.steps
    while len(steps) > 1 and not (steps[-1].commits or steps[-1].flags & LOSSY):
        steps = steps[:-1]
    receipt = Receipt(
        lineage.dropped + len(steps),
        *counters,
        state.next_pack,
        source.runs.next_saved,
        source.store.parity_percent or 0,
        _place_of(source) if steps[-1].flags & (GUESSED | PROVISIONAL) else 0,
        source.identity.was_plain,
        tree,
    )
    former = _names(held.identity.found.values()) if held else ()
    token = token_of(steps[-1].token, varint.pack(steps[-1].commits, *state), *former[-1:])
    lineage = lineage._replace(steps=steps, former=(), receipt=receipt)
    return lineage.followed_by(Step(token), state.sequence).replacing(former)


def _names(lineages: Iterable[Lineage]) -> tuple[bytes, ...]:
    return tuple(dict.fromkeys(token for lineage in lineages for token in lineage.names))


def _is_unchanged(lineage: Lineage, tree: int) -> bool:
    assert lineage.receipt
    if lineage.receipt.steps <= lineage.dropped:
        return False
    is_packed = any(step.commits and step.flags & PACKED for step in lineage.own_steps)
    return tree == lineage.receipt.fingerprint and not is_packed


def _place_of(source: Side) -> int:
    return 1 + zlib.crc32(os.fsencode(resolved(source.name)))
