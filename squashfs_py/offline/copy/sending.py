"""Bringing records over as they are. Each is decoded and checked against its hash before it is written."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import suppress

from ...errors import DamagedError
from ...host.backend import is_bad_medium
from ...store.decoder import MAX_LOAD, MAX_RECORDS
from ...store.format.appender import Appender
from ...store.format.header import DATA, DICTIONARY, MAX_CONTENT, TWIN, Header
from ...store.format.packs import DATA_LANE, SPARE, Found
from ...store.store import Store
from ..check.decoding import Verifier
from ..number_set import NumberSet
from .accounts import Accounts
from .leftovers import Leftovers

Stored = tuple[Header, bytes]

_GROUP_BYTES = 1 << 20
_CHAIN_BYTES = MAX_LOAD + MAX_CONTENT  # more than any read may need


class UnreadableError(Exception):
    """A record that the copy needs cannot be had sound."""

    def __init__(self, record_id: int, cause: Exception, *, in_source: bool) -> None:
        super().__init__(str(cause))
        self.record_id = record_id
        self.in_source = in_source


class Writer:
    """Appends records in groups, each to the lane of its kind."""

    def __init__(self, appender: Appender, on_written: Callable[[Found], None]) -> None:
        self._appender = appender
        self._on_written = on_written
        self._group: list[Stored] = []
        self._size = 0

    def write(self, record: Stored) -> None:
        self._group.append(record)
        self._size += len(record[1])
        if self._size >= min(_GROUP_BYTES, self._appender.pack_limit // 4):
            self.flush()

    def flush(self) -> None:
        for lane in DATA_LANE, SPARE:
            if records := [record for record in self._group if (record[0].kind == TWIN) == (lane == SPARE)]:
                for found in self._appender.append(lane, records):
                    self._on_written(found)
                if found.offset + found.length >= self._appender.pack_limit:  # so that it outlasts a kill
                    self._appender.end_lane(lane)
                    self._appender.sync(
                        [each for each in self._appender.unsynced() if each.pack.number == found.pack]
                    )
        self._group, self._size = [], 0


class Sender:
    def __init__(
        self, source: Store, held: Store | None, accounts: Accounts, leftovers: Leftovers, *, is_near: bool
    ) -> None:
        """Where TO `is_near`, new records are decoded on the context that they will have there."""
        self.sent = self.adopted = 0  # records
        self._source = source
        self._held = held
        self._accounts = accounts
        self._leftovers = leftovers
        self._is_near = is_near
        self._taken = NumberSet()
        self._pending: dict[int, Stored] = {}  # read, and not yet found sound
        self._adoptable: dict[int, Found] = {}

    def send(self, appender: Appender, pool: Executor, advance: Callable[[int], None]) -> None:
        """Every record that TO lacks."""
        writer = Writer(appender, self._accounts.add)
        careful = Verifier(self._read_healed, pool)
        for header, fault, _ in Verifier(self._read, pool).verdicts(self._headers(), len):
            found = self._adoptable.pop(header.id, None)
            if fault:
                self._try_again(header, careful)
            record = self._pending.pop(header.id)
            if found and not fault:
                writer.flush()  # it may be a patch on one of those
                self._accounts.add(found)
                self.adopted += 1
            else:
                writer.write(record)
                self.sent += 1
            advance(header.stored)
        writer.flush()

    def _headers(self) -> Iterator[Header]:
        """Context comes before what leans on it."""
        for wanted in self._accounts.wanted():
            stack: list[tuple[Header | None, Iterator[int]]] = [(None, iter([wanted]))]
            held = 0
            while stack:
                header, context = stack[-1]
                record_id = next(filter(self._is_lacking, context), None)
                if record_id is None:
                    yield from self._with_twin(header) if header else ()
                    held -= header.stored if header else 0
                    stack.pop()
                else:
                    below = self._take(
                        record_id, DICTIONARY if header and header.dictionary == record_id else DATA
                    )
                    stack.append((below, iter(below.context)))
                    if (held := held + below.stored) > _CHAIN_BYTES or len(stack) > MAX_RECORDS:
                        cause = DamagedError(f"record {wanted} lies past the limits on context")
                        raise UnreadableError(wanted, cause, in_source=True)

    def _with_twin(self, header: Header) -> Iterable[Header]:
        return (header, self._take(header.id + 1, TWIN)) if header.kind == DICTIONARY else (header,)

    def _is_lacking(self, record_id: int) -> bool:
        return record_id not in self._taken and not self._accounts.holds(record_id)

    def _take(self, record_id: int, kind: int) -> Header:
        self._taken.add(record_id)
        if left := self._leftovers.find(record_id):
            self._adoptable[record_id], payload = left
            record = left[0].header, payload
        else:
            record = self._from_source(record_id, kind, self._source.records.read)
        if record[0].kind != kind:
            cause = DamagedError(f"record {record_id} is of the wrong kind")
            raise UnreadableError(record_id, cause, in_source=True)
        self._pending[record_id] = record
        return record[0]

    def _from_source(self, record_id: int, kind: int, read: Callable[[int], Stored]) -> Stored:
        try:
            return read(record_id)
        except (DamagedError, OSError) as error:
            _require_damage(error)
            if kind != DATA:
                with suppress(DamagedError):
                    return self._from_other_copy(record_id, kind)
            if isinstance(error, OSError):  # which may pass
                raise
            raise UnreadableError(record_id, error, in_source=True) from None

    def _from_other_copy(self, record_id: int, kind: int) -> Stored:
        """Of a dictionary."""
        header, payload = self._source.records.read_healed(record_id + (1 if kind == DICTIONARY else -1))
        if header.kind != DICTIONARY + TWIN - kind:
            raise DamagedError(f"record {record_id} is no dictionary")
        return header._replace(id=record_id, kind=kind), payload

    def _try_again(self, header: Header, careful: Verifier) -> None:
        """With all that can help: parity, a dictionary's other copy, and the context that TO has already."""
        record_id = header.id
        self._pending[record_id] = self._from_source(record_id, header.kind, self._source.records.read_healed)
        try:
            try:
                careful.content_afresh(self._pending[record_id][0])
            except DamagedError:
                if header.kind == DATA:
                    raise
                self._pending[record_id] = self._from_other_copy(record_id, header.kind)
                careful.content(self._pending[record_id][0])
        except DamagedError as error:
            raise UnreadableError(record_id, error, in_source=not self._reads_in_source(header)) from None

    def _reads_in_source(self, header: Header) -> bool:
        with suppress(DamagedError):
            return header.kind == DATA and self._source.content(header.id) is not None
        return False

    def _read(self, record_id: int) -> Stored:
        if record := self._pending.get(record_id):
            return record
        try:
            return self._holder_of(record_id, self._is_near).records.read(record_id)
        except OSError as error:
            _require_damage(error)
            raise DamagedError(error.strerror) from None

    def _read_healed(self, record_id: int) -> Stored:
        return self._pending.get(record_id) or self._holder_of(record_id, True).records.read_healed(record_id)

    def _holder_of(self, record_id: int, asks_held: bool) -> Store:
        return self._held if self._held and asks_held and self._accounts.holds(record_id) else self._source


def _require_damage(error: Exception) -> None:
    if isinstance(error, OSError) and not is_bad_medium(error):
        raise error
