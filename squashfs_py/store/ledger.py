"""The one place that counts references: who needs each record, and how much of each pack is alive."""

from collections import Counter
from collections.abc import Sequence
from functools import partial

from ..errors import DamagedError, LostRecordError
from ..index.rows import STRAY, UNPATCHED, Record
from ..index.sorted_map import Undo
from ..index.tables import Index
from .cache import ChunkCache
from .format.header import DATA, DICTIONARY
from .format.packs import Found
from .format.policy_ids import DRAFT, PATCH
from .hints import HASH_PREFIX, Hints
from .records import Records

STEP = 256  # the most references that one call drops at each depth
_MAX_DEPTH = 16
_MAX_PATCHES = 2048  # past this many, one call starts on no further chunk's


class Ledger:
    """A record enters the index with its first reference, and leaves with its last. For transactions alone."""

    def __init__(self, index: Index, records: Records, hints: Hints, cache: ChunkCache, undo: Undo) -> None:
        self.offered: dict[
            int, tuple[Found, bytes]
        ] = {}  # in a pack, with their signatures, and not yet needed
        self._index = index
        self._rows = index.records
        self._records = records
        self._hints = hints
        self._cache = cache
        self._undo = undo

    def acquire(self, record_id: int) -> None:
        """Raises LostRecordError if it is gone, or something that it leans on is."""
        if record := self._rows.get(record_id):
            self._rows.put(record_id, Record(*record[:-1], record.references + 1), self._undo)
            return
        if record_id not in self.offered:
            raise LostRecordError(f"record {record_id} is lost")
        (pack, offset, length, header), signature = self.offered[record_id]
        self._rows.put(record_id, Record(pack, offset, length, header.size, header.policy_id, 1), self._undo)
        self._count_live(pack, length)
        if header.kind == DATA:
            self._index.hints.put(record_id, header.digest[:HASH_PREFIX] + signature, self._undo)
            self._hints.note(record_id)
            for context_id in header.context:
                self.acquire(context_id)
            if header.codec == PATCH:
                below = self._index.patches.get(header.bases[0]) or UNPATCHED
                self._index.patches.put(record_id, below.topped(header.bases[0], length), self._undo)
        elif header.kind == DICTIONARY:
            self._index.dictionaries.put(record_id, header.policy_id, self._undo)
            self.acquire(record_id + 1)

    def share(self, ids: Sequence[int]) -> None:
        """One more reference to each, from a row that copies another. Holes and lost records need none."""
        self._rows.prefetch(filter(None, ids))
        for record_id in filter(None, ids):
            if self._rows.get(record_id):
                self.acquire(record_id)

    def release(self, ids: Sequence[int]) -> list[int]:
        """Drop a reference for each. Returns those that must be kept until later, all of them chunks.

        They are too many for one transaction, or their header cannot be read now. Only that says what they lean on.
        """
        kept: list[int] = []
        ids = self._remove_patches(ids, kept)
        for depth in range(_MAX_DEPTH + 1):
            if not ids:
                break
            is_too_much = len(ids) > STEP or depth == _MAX_DEPTH
            if len(ids) > 1:
                self._rows.prefetch(ids)
                self._index.hints.prefetch(ids)
            dying = {}
            for record_id, count in Counter(ids).items() if len(ids) > 1 else [(ids[0], 1)]:
                record = self._rows.get(record_id)
                if record is None:
                    continue  # lost to damage
                if record.references > count:
                    self._rows.put(record_id, Record(*record[:-1], record.references - count), self._undo)
                elif record.policy_id == DRAFT and self._index.patches.get(record_id):
                    kept += [record_id] * count  # only a false header names one as its context
                elif record.policy_id == DRAFT:
                    self._remove(record_id, record)
                elif self._index.dictionaries.get(record_id) is not None:
                    self._remove_dictionary(record_id, record)
                elif is_too_much:
                    kept += [record_id] * count
                else:
                    dying[record_id] = record, count
            ids = self._remove_all(dying, kept) if dying else ()
        return kept

    def move(self, found: Found, *, healed: bool) -> list[int]:
        """Point an id at another copy of its content. A `healed` one leans on nothing. Returns as `release` does."""
        record_id = found.header.id
        old = self._records.place(record_id)
        context = self._context(record_id, old) if healed and old.policy_id != DRAFT else ()
        self._rows.put(record_id, Record(*found[:3], *old[3:]), self._undo)
        self._count_live(old.pack, -old.length)
        self._count_live(found.pack, found.length)
        return self.release(context)

    def _remove_patches(self, ids: Sequence[int], kept: list[int]) -> list[int]:
        """Drop the references to patches. Returns those that are left to drop, and what the removed ones lay on."""
        patches, others, removed = self._index.patches, [], 0
        if len(ids) > 1:
            patches.prefetch(ids)
        for record_id in ids:
            if removed > _MAX_PATCHES and patches.get(record_id):
                kept.append(record_id)
                continue
            while (stack := patches.get(record_id)) and (record := self._rows.get(record_id)):
                if record.references > 1:
                    self._rows.put(record_id, Record(*record[:-1], record.references - 1), self._undo)
                    break
                patches.delete(record_id, self._undo)
                self._remove(record_id, record)
                record_id, removed = stack.base, removed + 1
            else:
                others.append(record_id)
        return others

    def _remove_all(self, dying: dict[int, tuple[Record, int]], kept: list[int]) -> list[int]:
        """Returns what they leaned on."""
        if len(dying) > 1:
            self._index.lock.prefetch(
                {
                    (key, *record[:2]): partial(self._read_context, key, record)
                    for key, (record, _) in dying.items()
                }
            )
        context: list[int] = []
        for record_id, (record, count) in dying.items():
            try:
                context += self._context(record_id, record)
            except OSError:
                kept += [record_id] * count
            else:
                self._remove(record_id, record)
        return context

    def _context(self, record_id: int, record: Record) -> tuple[int, ...]:
        is_stray = self._index.packs.get(record.pack) == STRAY
        try:
            return self._index.lock.fetch(
                (record_id, *record[:2]), partial(self._read_context, record_id, record)
            )
        except OSError:
            if is_stray:
                return ()  # a repair could not read it either, and so counted no context for it
            raise

    def _read_context(self, record_id: int, record: Record) -> tuple[int, ...]:
        try:
            return self._records.header_at(record_id, record).context
        except DamagedError:
            return ()  # which then stays, until a repair

    def _remove_dictionary(self, record_id: int, record: Record) -> None:
        self._index.dictionaries.delete(record_id, self._undo)
        self._remove(record_id, record)
        if twin := self._rows.get(record_id + 1):
            self._remove(record_id + 1, twin)

    def _remove(self, record_id: int, record: Record) -> None:
        self._index.hints.delete(record_id, self._undo)
        self._rows.delete(record_id, self._undo)
        self._count_live(record.pack, -record.length)
        self._cache.discard(record_id)

    def _count_live(self, pack: int, change: int) -> None:
        live = self._index.packs.get(pack) or 0
        if live == STRAY:
            return
        if live + change > 0:
            self._index.packs.put(pack, live + change, self._undo)
        else:
            self._index.packs.delete(pack, self._undo)
