"""Rebuilding the tree from images, commits and the old index, and knowing which rows may be stale."""

from collections.abc import Iterable
from itertools import groupby
from typing import Any

from ...errors import DamagedError
from ...index import features
from ...index.rows import MAX_NUMBER, STRAY, State
from ...index.schemas import IMAGE_TABLES, INODES, LOOSE, PACKS, RECORDS, UNSETTLED
from ...index.tables import Index, Piece
from ...store.format.packs import Packs
from ..check.scratch import copy_image_tables, scratch_index, spill
from ..check.tally import Tally
from .donor import Donor
from .layers import Remains, reached_the_disk
from .old_index import OldIndex
from .ranges import Ranges, Segment
from .survey import Layer, Survey


class History:
    """Lays everything that can be read over what is older.

    A lost commit puts every row in doubt. A later commit clears the rows that it writes, and a sound stretch of
    a later image, or of the old index, clears its whole range of keys.
    """

    def __init__(
        self, packs: Packs, survey: Survey, old: OldIndex | None, synced: int, donor: Donor | None = None
    ) -> None:
        """`synced` is the newest commit that a writer noted as such."""
        self.index = scratch_index()
        self.state = State(sequence=-1)  # the highest counters met
        self.doubt = Ranges()
        self.losses = ["the full copy of the names"]  # behind that doubt
        self.before_loss: Index | None = None  # as of the last moment without doubt, if it had snapshots
        self.removed_inodes = Tally()
        self.torn: Remains | None = None  # of a last commit that was dropped, if any piece is left
        self._packs = packs
        self._survey = survey
        self._old = old
        self._donor = donor
        self._rewritten: set[tuple[int, Any]] = set()  # since the last loss
        self._dropped_records = Tally()
        self._doubt_from = 0  # the ids of records that lost history may have named
        self._doubt_to = MAX_NUMBER
        self._replay(synced)
        features.require_known(name for name, _ in self.index.features.items())

    def trusts(self, table: int, key: Any) -> bool:
        """Whether this row, or its absence, is as the last commit left it."""
        return (table, key) not in self.doubt or (table, key) in self._rewritten

    def is_dead(self, record_id: int) -> bool:
        """Whether a record that nothing names is known to have been let go in order."""
        if self._dropped_records[record_id]:
            return True
        if record_id >= self.state.next_record:
            return False
        # An older record that is still counted may have been shared with a file whose commit is lost.
        old = self._old
        if not self.doubt or not (
            self._doubt_from <= record_id < self._doubt_to
            or self.index.records.get(record_id)
            or (old and old.get(RECORDS.number, record_id))  # no image lists the records
        ):
            return True
        return old is not None and old.had_dropped(record_id)

    def _replay(self, synced: int) -> None:
        old = self._old
        # A later try at the same commit replaces a torn one.
        commits = {layer.sequence: layer for layer in self._survey.layers if not layer.is_image}
        images = [layer for layer in self._survey.layers if layer.is_image]
        proven = max([layer.sequence for layer in images] + [old.state.sequence if old else -1])
        newest = max(commits, default=-1)
        if newest > max(proven, synced or -1) and not reached_the_disk(self._packs, commits[newest]):
            remains = Remains(self._packs, commits.pop(newest))
            self.torn = remains if any(remains) else None
        steps: list[tuple[int, int, Layer | OldIndex | Donor]] = [
            (layer.sequence, 0, layer) for layer in commits.values()
        ]
        steps += [(layer.sequence, 1, layer) for layer in images]
        steps += [(old.state.sequence, 2, old)] if old else []
        steps += [(self._donor.state.sequence, 3, self._donor)] if self._donor else []
        steps.sort(key=lambda step: step[:2])
        for sequence, sources in groupby(steps, lambda step: step[0]):
            self._skip_to(sequence - (sequence in commits))
            self.state = self.state._replace(sequence=sequence)
            for _, _, source in sources:
                if isinstance(source, OldIndex):
                    self._take_index(source)
                elif isinstance(source, Donor):
                    self._take_copy(source)
                elif source.is_image:
                    self._take_image(source)
                else:
                    self._take_commit(source, commits.get(sequence - 1))
        self._skip_to(max(newest - 1, synced))
        for number, live in old.rows(PACKS.number) if old else ():
            if live == STRAY:  # no image lists these
                self.index.packs.put(number, STRAY)

    def _skip_to(self, sequence: int) -> None:
        first = self.state.sequence + 1
        if 0 < first <= sequence:
            self._lose(f"commit {first}" if first == sequence else f"commits {first} to {sequence}")
            self.state = self.state._replace(sequence=sequence, link=0)

    def _lose(self, what: str) -> None:
        if not self.doubt:
            self.losses, self._doubt_from = [], self.state.next_record
            has_snapshots = self.index.snapshots.page()
            self.before_loss = copy_image_tables(self.index, scratch_index()) if has_snapshots else None
        self.losses.append(what)
        self.doubt, self._rewritten, self._doubt_to = Ranges(), set(), MAX_NUMBER

    def _reach(self, state: State | None) -> None:
        if state:
            self.state = State(*map(max, self.state, state))._replace(closed=state.closed, link=state.link)
            self._doubt_to = min(self._doubt_to, state.next_record)

    def _take_commit(self, layer: Layer, before: Layer | None) -> None:
        if (
            before
            and before.pack != layer.pack
            and not layer.unbroken
            and not reached_the_disk(self._packs, before)
        ):
            self._lose(f"commit {before.sequence}")  # that one was torn, and its second try lay here
        remains = Remains(self._packs, layer)
        if remains.state and not remains.state.may_follow(self.state):
            self._lose(f"what led up to commit {layer.sequence}, which is from another copy of the store")
        if None in remains:
            self._survey.unreadable.add(layer.pack)
            self._lose(f"a part of commit {layer.sequence}")
        for piece in filter(None, remains):
            try:
                self._take_piece(piece)
            except DamagedError:
                self._survey.unreadable.add(layer.pack)
                self._lose(f"a part of commit {layer.sequence}")
        self._reach(remains.state)
        self.state = self.state._replace(link=self._packs[layer.pack].salt)

    def _take_piece(self, piece: Piece) -> None:
        if piece.table >= len(self.index.tables):
            raise DamagedError("no such table")
        table = self.index.tables[piece.table]
        if piece.deletes:
            keys = table.schema.unpack_keys(piece.blob)
            for key in keys:
                self._delete(piece.table, key)
        else:
            keys, values = table.schema.unpack_rows(piece.blob)
            for key, value in zip(keys, values, strict=True):
                table.put(key, value)
        if self.doubt and piece.table in IMAGE_TABLES:
            self._rewritten.update((piece.table, key) for key in keys)
        spill(self.index)

    def _delete(self, table: int, key: Any) -> None:
        self.index.tables[table].delete(key)
        if table == INODES.number:
            self.removed_inodes.add(key)
        elif table == RECORDS.number:
            self._dropped_records.add(key)

    def _take_image(self, layer: Layer) -> None:
        remains = Remains(self._packs, layer)
        if not self._take_segments(remains.segments()):
            self._survey.unreadable.add(layer.pack)
            if self.doubt:
                self.losses.append("a part of the newest copy of the names")
        for table in self.index.packs, self.index.records:  # the commits that changed them may be gone
            for number, _ in table.items():
                table.delete(number)
        self._reach(remains.state)

    def _take_index(self, old: OldIndex) -> None:
        if self.doubt:
            self._take_segments(old.segments())
        for schema in UNSETTLED, LOOSE:
            for key, value in old.rows(schema.number):
                self.index.tables[schema.number].put(key, value)
        self._reach(old.state)

    def _take_copy(self, donor: Donor) -> None:
        if self.doubt:
            self._take_segments(donor.segments())
            if not donor.state.sequence:  # it is from some time before our first commit
                self._lose("what followed the copy")
        self._reach(donor.state._replace(closed=0))

    def _take_segments(self, segments: Iterable[Segment | None]) -> bool:
        """Returns whether it was whole."""
        whole = True
        for segment in segments:
            if segment is None:
                whole = False
                continue
            low, high, own_table, keys, values = segment
            present = set(keys)
            for table in filter(IMAGE_TABLES.__contains__, range(low[0], high[0] + (len(high) > 1))):
                start, stop = (bound[1] if bound[0] == table and bound[1:] else None for bound in (low, high))
                for key, _ in self.index.tables[table].items(start, stop):
                    if table != own_table or key not in present:
                        self._delete(table, key)
            for key, value in zip(keys, values, strict=True):
                self.index.tables[own_table].put(key, value)
            self.doubt.remove(low, high)
            spill(self.index)
        return whole
