"""TO's own account of its records: where each lies and who needs it. A record may lean on others there than in FROM."""

from collections import Counter
from collections.abc import Iterator
from heapq import merge
from itertools import groupby

from ...errors import DamagedError
from ...index.rows import STRAY, UNPATCHED, Record, Stack
from ...store.format.header import DICTIONARY, Header
from ...store.format.packs import Found
from ...store.format.policy_ids import DRAFT, PATCH
from ...store.store import Store
from ..check.scratch import scratch_index, spill
from ..check.tally import Tally
from ..number_set import NumberSet
from .runs import Row


class Accounts:
    """Only what changes is kept here, so a small change costs little in a large store."""

    def __init__(self, held: Store | None) -> None:
        self.gained = Tally()  # references, by record
        self.lost = Tally()
        self.tainted: set[int] = set()  # packs that hold other content under one of FROM's ids
        self._held = held
        self._new = scratch_index()
        self._void_from: int | None = None
        self._void = Tally()
        self._dead = NumberSet()
        self._moved = Tally()
        self._live = Counter[int]()  # the change in each pack's live bytes

    def old(self, record_id: int) -> Record | None:
        return self._held.view(self._held.records.get, record_id) if self._held else None

    def holds(self, record_id: int) -> bool:
        """Whether TO had that record, and under that id."""
        is_void = self._void_from is not None and record_id >= self._void_from
        return not is_void and self.old(record_id) is not None

    def references(self, record_id: int) -> int:
        old = self.old(record_id)
        return (old.references if old else 0) + self.gained[record_id] - self.lost[record_id]

    def make_void(self, lowest: int) -> None:
        """Give up the records from that id on, which a writer in TO made. None below can lean on them."""
        assert self._held
        self._void_from = lowest - (self._held.index.dictionaries.get(lowest - 1) is not None)
        for record_id, record in self._held.index.records.items(self._void_from):
            self._void.add(record_id)
            self.tainted.add(record.pack)
            self._drop(record_id, record)

    def wanted(self) -> Iterator[int]:
        """The chunks' records that TO lacks, by rising id. Ask before counting any context."""
        chunks = Tally()
        for record_id in _ids(self.gained, self._void):
            if not self.holds(record_id) and self.references(record_id) > 0:
                chunks.add(record_id)
        return _ids(chunks)

    def add(self, found: Found) -> None:
        """A record that has arrived, after all that it leans on."""
        header, new = found.header, self._new
        self._place(found)
        for context_id in header.context:
            self.gained.add(context_id)
        if header.kind == DICTIONARY:
            new.dictionaries.put(header.id, header.policy_id)
            self.gained.add(header.id + 1)
        elif header.codec == PATCH:
            base = header.bases[0]
            below = new.patches.get(base) or (self._old_stack(base) if self.holds(base) else None)
            new.patches.put(header.id, (below or UNPATCHED).topped(base, found.length))

    def move(self, found: Found, old: Record) -> None:
        self._place(found)
        self._live[old.pack] -= old.length
        self._moved.add(found.header.id)

    def release(self) -> None:
        """Drop what nothing needs any longer. Call once all new records have arrived."""
        for first in _ids(self.lost):
            waiting = [first]
            while waiting:
                record_id = waiting.pop()
                if record_id not in self._dead and self.holds(record_id) and self.references(record_id) <= 0:
                    record = self.old(record_id)
                    assert record
                    waiting += self._drop(record_id, record)

    def is_dead(self, record_id: int) -> bool:
        """Of one that TO had."""
        return record_id in self._dead

    def live_bytes(self) -> dict[int, int]:
        """The table of packs as it will be."""
        packs = dict(self._held.index.packs.items()) if self._held else {}
        for number, change in self._live.items():
            if packs.get(number) != STRAY:
                packs[number] = packs.get(number, 0) + change
        return {number: live for number, live in packs.items() if live > 0 or live == STRAY}

    def record_rows(self) -> Iterator[Row]:
        for record_id in _ids(self.gained, self.lost, self._void, self._moved):
            old = self.old(record_id)
            place = self._new.records.get(record_id) or (None if record_id in self._dead else old)
            new = place and Record(*place[:-1], max(1, self.references(record_id)))
            if new != old:
                yield record_id, new

    def rows(self, table: int) -> Iterator[Row]:
        """The changes to a table that lists some kind of record."""
        new = self._new.tables[table]
        listed = self._held.index.tables[table].get if self._held else lambda record_id: None
        gone = (
            (record_id, None)
            for record_id in _ids(self.lost, self._void)
            if record_id in self._dead and listed(record_id) is not None and new.get(record_id) is None
        )
        return merge(new.items(), gone, key=lambda row: row[0])

    def _place(self, found: Found) -> None:
        pack, offset, length, header = found
        self._new.records.put(header.id, Record(pack, offset, length, header.size, header.policy_id, 1))
        self._live[pack] += length
        spill(self._new)

    def _drop(self, record_id: int, record: Record) -> tuple[int, ...]:
        """Returns what it leaned on."""
        assert self._held
        self._dead.add(record_id)
        self._live[record.pack] -= record.length
        context: tuple[int, ...] = ()
        if self._held.index.dictionaries.get(record_id) is not None:
            context = (record_id + 1,)
        elif record.policy_id == DRAFT:
            context = (stack.base,) if (stack := self._old_stack(record_id)) else ()
        elif header := self._old_header(record_id, record):
            context = header.context
        for context_id in context:
            self.lost.add(context_id)
        return context

    def _old_stack(self, record_id: int) -> Stack | None:
        return self._held.index.patches.get(record_id) if self._held else None

    def _old_header(self, record_id: int, record: Record) -> Header | None:
        assert self._held
        try:
            return self._held.records.header_at(record_id, record)
        except DamagedError:
            return None  # its context then stays, until a repair


def _ids(*tallies: Tally) -> Iterator[int]:
    """Those that any of them has counted, rising."""
    numbers = merge(*[(number for number, _ in tally.items()) for tally in tallies])
    return (number for number, _ in groupby(numbers))
