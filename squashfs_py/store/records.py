"""Finding records through the index, and reading them."""

from collections.abc import Callable
from typing import TypeVar

from ..errors import DamagedError, LostRecordError
from ..index.rows import Record
from ..index.tables import Index
from .cache import ChunkCache
from .decoder import Decoder
from .format.header import Header
from .format.packs import Packs
from .hints import HASH_PREFIX

T = TypeVar("T")


class Records:
    """`get` and `place` are lookups, for under the store's lock. The others read the disk, and take it themselves."""

    def __init__(self, index: Index, packs: Packs, next_id: int) -> None:
        self.next_id = next_id
        self.get = index.records.get
        self._index = index
        self._view = index.lock.run
        self._packs = packs

    def new_ids(self, count: int) -> range:
        with self._index.lock.mutex:
            self.next_id += count
            return range(self.next_id - count, self.next_id)

    def place(self, record_id: int) -> Record:
        record = self.get(record_id)
        if record is None:
            raise LostRecordError(f"record {record_id} is lost")
        return record

    def read(self, record_id: int) -> tuple[Header, bytes]:
        return self._following(record_id, self._read_at)

    def decoder(self, cache_limit: int) -> Decoder:
        """With a cache of its own."""
        return Decoder(self.read, ChunkCache(cache_limit), self.read_healed)

    def header(self, record_id: int) -> Header:
        return self._following(record_id, lambda record_id, record, hint: self._header_at(record_id, record))

    def header_at(self, record_id: int, record: Record) -> Header:
        try:
            return self._header_at(record_id, record)
        except DamagedError:
            if not self._heal(record):
                raise
        return self._header_at(record_id, record)

    def read_healed(self, record_id: int) -> tuple[Header, bytes]:
        """Checked against parity first: for a payload that has failed its hash, or is used without being decoded."""
        self._heal(self._view(self.place, record_id))
        return self.read(record_id)

    def _header_at(self, record_id: int, record: Record) -> Header:
        return _expect(self._packs[record.pack].header(record.offset), record_id, record)

    def _heal(self, record: Record) -> bool:
        try:
            return self._packs[record.pack].heal(record.offset, record.length)
        except DamagedError:
            return False

    def _following(self, record_id: int, read: Callable[[int, Record, bytes | None], T]) -> T:
        """The record may move, and its pack go, between the lookup and the read."""
        record, hint = self._view(self._look_up, record_id)
        while True:
            try:
                return read(record_id, record, hint)
            except DamagedError:
                before, record = record, self._view(self.place, record_id)
                if record[:2] == before[:2]:
                    if not self._heal(record):
                        raise
                    return read(record_id, record, hint)

    def _look_up(self, record_id: int) -> tuple[Record, bytes | None]:
        return self.place(record_id), self._index.hints.get(record_id)

    def _read_at(self, record_id: int, record: Record, hint: bytes | None) -> tuple[Header, bytes]:
        header, payload = self._packs[record.pack].record(record.offset, record.length)
        # A pack from another copy of the store is sound in itself, and may have other content under this id.
        if hint and hint[:HASH_PREFIX] != header.digest[:HASH_PREFIX]:
            raise DamagedError(f"record {record_id} is not the one that the index names")
        return _expect(header, record_id, record), payload


def _expect(header: Header, record_id: int, record: Record) -> Header:
    if header.id != record_id or header.size != record.size:
        raise DamagedError(f"record {record_id} is not where the index says")
    return header
