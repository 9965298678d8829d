"""Another copy of the store, from which a repair takes what it has lost."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from ...errors import DamagedError, StoreError, UnsupportedError
from ...index.rows import MAX_NUMBER, State
from ...index.schemas import IMAGE_TABLES, RUN_ROWS
from ...store.format.content import decode_record
from ...store.format.header import DATA, Header
from ...store.format.lineage import GUESSED, Lineage, Point
from ...store.hints import HASH_PREFIX, Hints
from ...store.identity import Identity
from ...store.store import Store
from .ranges import Segment


class Donor:
    """Its content is taken wherever a hash shows it to be right. Its ids and names only where lineages do."""

    def __init__(self, store: Store, ours: Identity) -> None:
        self.state = State()  # its names are ours as of this sequence number
        self.point: Point | None = None  # in our lineage, if its names were ours
        self.shared_below = 0  # ids that mean the same here and there
        self._store = store
        self._hints: Hints | None = None
        identity = store.identity(checking=True)
        own, theirs = ours.newest, identity.lineage
        self._receipt = theirs.receipt
        if own is None or ours.is_mixed or identity.is_mixed:
            return
        if own.root != theirs.root and not (own.steps[0].flags | theirs.steps[0].flags) & GUESSED:
            raise StoreError(
                f"{store.path}: is another store, and no copy of this one; name a copy, or leave out --from"
            )
        # The last step's commits may be what is lost, so it is taken to have had any number.
        endless = own._replace(steps=(*own.steps[:-1], own.steps[-1]._replace(commits=MAX_NUMBER)))
        self.shared_below = max(_ids_passed_on(theirs, endless), _ids_passed_on(ours.lineage, theirs))
        if store.state.next_record <= self.shared_below and endless.has_passed(point := theirs.last_point):
            self.state = State(own.sequence_at(point), *store.state[1:3], closed=1)
            self.point = point

    def trust_ids(self, hints: Iterator[tuple[int, bytes]]) -> None:
        """Where lineages say nothing: if records agree with the copy's, and none disagrees, its ids are ours."""
        agrees = False
        for record_id, hint in hints if not self.shared_below else ():
            with suppress(DamagedError):
                if theirs := self._store.index.hints.get(record_id):
                    if theirs[:HASH_PREFIX] != hint[:HASH_PREFIX]:
                        return
                    agrees = True
        if agrees and self._receipt:
            self.shared_below = self._receipt.next_record

    def header(self, record_id: int) -> Header | None:
        with suppress(DamagedError):
            return self._store.records.header(record_id)
        return None

    def with_hash(self, start: bytes) -> list[Header]:
        """The records whose hashes start like that."""
        with suppress(DamagedError):
            if self._hints is None:
                self._hints = Hints(self._store.index)
                self._hints.refresh()
            headers = filter(None, map(self.header, self._hints.equals(start)))
            return [header for header in headers if header.digest.startswith(start)]
        return []

    def sound(self, header: Header) -> tuple[bytes, bytes] | None:
        """Its payload and its content, if those are sound."""
        with suppress(DamagedError, UnsupportedError):
            payload = self._store.records.read_healed(header.id)[1]
            return payload, self._store.content(header.id) if header.kind == DATA else decode_record(
                header, payload
            )
        return None

    def versions_of(self, number: int) -> Iterator[Store]:
        """The live tree and the snapshots that may have that inode."""
        yield self._store
        for snapshot in reversed(self._store.snapshots.all()):
            if snapshot.number > number:
                yield self._store.at(snapshot)

    def segments(self) -> Iterator[Segment]:
        """Of each table, as far as it can be read."""
        for table in IMAGE_TABLES:
            low: tuple[Any, ...] = (table,)
            with suppress(DamagedError):
                while low[0] == table:
                    page = self._store.index.tables[table].page(
                        low[1] if low[1:] else None, None, RUN_ROWS + 1
                    )
                    rows, high = page[:RUN_ROWS], (table, page[-1][0]) if page[RUN_ROWS:] else (table + 1,)
                    yield Segment(low, high, table, [key for key, _ in rows], [value for _, value in rows])
                    low = high


def _ids_passed_on(earlier: Lineage, later: Lineage) -> int:
    """Below which id the two stores agree, if the one is an earlier state of the other."""
    if earlier.receipt is None or any(step.commits for step in earlier.own_steps):
        if later.has_passed(earlier.last_point):
            return MAX_NUMBER
    if earlier.receipt and later.has_passed(earlier.as_received.last_point):
        return earlier.receipt.next_record
    return 0
