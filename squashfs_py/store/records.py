"""The index's account of records: where each lies, who needs it, and how much of each pack is alive."""

from ..errors import DamagedError
from ..index.rows import STRAY, Record
from ..index.tables import Index
from .cache import ChunkCache
from .format.header import DICTIONARY, Header
from .format.packs import Found, Packs
from .format.policy_ids import DRAFT
from .hints import HASH_PREFIX


class Records:
    """The store's lock covers every call."""

    def __init__(self, index: Index, packs: Packs, cache: ChunkCache, next_id: int) -> None:
        self.next_id = next_id
        self.get = index.records.get
        self._index = index
        self._packs = packs
        self._cache = cache

    def new_id(self) -> int:
        self.next_id += 1
        return self.next_id - 1

    def place(self, record_id: int) -> Record:
        record = self.get(record_id)
        if record is None:
            raise DamagedError(f"record {record_id} is lost")
        return record

    def read(self, record_id: int) -> tuple[Header, bytes]:
        record = self.place(record_id)
        header, payload = self._packs[record.pack].record(record.offset, record.length)
        # A pack from another copy of the store is sound in itself, and may have other content under this id.
        hint = self._index.hints.get(record_id)
        if hint and hint[:HASH_PREFIX] != header.digest[:HASH_PREFIX]:
            raise DamagedError(f"record {record_id} is not the one that the index names")
        return _expect(header, record_id, record), payload

    def header(self, record_id: int) -> Header:
        record = self.place(record_id)
        return _expect(self._packs[record.pack].header(record.offset), record_id, record)

    def add(self, found: Found, references: int) -> None:
        """Enter a record that was just appended. Everything that it leans on must be present."""
        pack, offset, length, header = found
        for context_id in header.context:
            self.acquire(context_id)
        self._index.records.put(
            header.id, Record(pack, offset, length, header.size, header.policy_id, references)
        )
        if header.kind == DICTIONARY:
            self._index.dictionaries.put(header.id, header.policy_id)
        self._count_live(pack, length)

    def move(self, found: Found) -> None:
        """Point an id at another copy of its content."""
        old = self.place(found.header.id)
        self._index.records.put(
            found.header.id, old._replace(pack=found.pack, offset=found.offset, length=found.length)
        )
        self._count_live(old.pack, -old.length)
        self._count_live(found.pack, found.length)

    def acquire(self, record_id: int, count: int = 1) -> None:
        record = self.place(record_id)
        self._index.records.put(record_id, Record(*record[:-1], record.references + count))

    def release(self, record_id: int) -> None:
        """Drop one reference. A record that nothing needs leaves the index, and lets go of its context."""
        releasing = [record_id]
        while releasing:
            record_id = releasing.pop()
            record = self.get(record_id)
            if record is None:
                continue  # lost to damage
            if record.references > 1:
                self.acquire(record_id, -1)
                continue
            if record.policy_id != DRAFT:
                releasing += self.context_of(record_id)
                self._index.dictionaries.delete(record_id)
            self._index.hints.delete(record_id)
            self._index.records.delete(record_id)
            self._count_live(record.pack, -record.length)
            self._cache.discard(record_id)

    def context_of(self, record_id: int) -> tuple[int, ...]:
        """The records that this one holds a reference to. If its header is damaged they are kept, until a repair."""
        if self._index.dictionaries.get(record_id) is not None:
            return (record_id + 1,)
        try:
            return self.header(record_id).context
        except DamagedError:
            return ()

    def _count_live(self, pack: int, change: int) -> None:
        live = self._index.packs.get(pack) or 0
        if live == STRAY:
            return
        if live + change > 0:
            self._index.packs.put(pack, live + change)
        else:
            self._index.packs.delete(pack)


def _expect(header: Header, record_id: int, record: Record) -> Header:
    if header.id != record_id or header.size != record.size:
        raise DamagedError(f"record {record_id} is not where the index says")
    return header
