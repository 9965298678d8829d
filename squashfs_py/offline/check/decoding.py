"""Decoding every record, on all cores."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from typing import Generic, NamedTuple, TypeVar

from sqcodecs.parallel import TASK_SIZE, ordered_map

from ...errors import DamagedError, StoreError, UnsupportedError
from ...index.rows import MAX_CHUNK_SHIFT
from ...store.cache import ChunkCache
from ...store.decoder import MAX_LOAD, Decoder
from ...store.format.content import decode_record
from ...store.format.header import DATA, DICTIONARY, TWIN, Header
from .report import Fault
from .tally import Tally

T = TypeVar("T")

_CACHE = 48 << 20
_BATCH_BYTES = 32 << 20
_BATCH_RECORDS = 2048
_SAFE_DEPTH = 4  # no tree of bases this shallow has too many records


class Verdict(NamedTuple, Generic[T]):
    header: Header
    fault: Fault | None
    kept: T | None  # what the caller wanted of the content


def fault_of(error: StoreError) -> Fault:
    return Fault(str(error), isinstance(error, UnsupportedError))


class Verifier:
    """`read` is called from several threads. Has its own cache, so all that it vouches for came from the disk."""

    def __init__(self, read: Callable[[int], tuple[Header, bytes]], pool: Executor) -> None:
        self._read = read
        self._pool = pool
        self._decoder = Decoder(read, ChunkCache(_CACHE))
        self._depths = Tally()
        self._loads = Tally()

    def content(self, header: Header) -> bytes:
        """Raises StoreError as a reader would."""
        if header.kind == DATA:
            return self._decoder.content(header.id)
        if header.kind not in (DICTIONARY, TWIN) or header.size > 1 << MAX_CHUNK_SHIFT:
            raise DamagedError(f"record {header.id} is of the wrong kind, or larger than any chunk")
        return decode_record(*self._read(header.id))

    def content_afresh(self, header: Header) -> bytes:
        """Like `content`, under the limits on context that a reader with an empty cache meets."""
        if header.bases:
            Decoder(self._read, ChunkCache(0)).fetch(header.id)
        return self.content(header)

    def verdicts(self, headers: Iterable[Header], keep: Callable[[bytes], T]) -> Iterator[Verdict[T]]:
        """`headers` come in the order of their ids. No thread is at work while the caller has its turn."""

        def judge(item: tuple[Header, Fault | None]) -> Verdict[T]:
            header, fault = item
            try:
                return Verdict(header, fault, None if fault else keep(self.content(header)))
            except StoreError as error:
                return Verdict(header, fault_of(error), None)

        def finish() -> list[Verdict[T]]:
            return list(ordered_map(judge, batch, lambda item: item[0].size, self._pool, TASK_SIZE))

        batch: list[tuple[Header, Fault | None]] = []
        load = 0
        for header in headers:
            batch.append((header, self._past_limits(header)))
            load += header.size
            if load >= _BATCH_BYTES or len(batch) >= _BATCH_RECORDS:
                yield from finish()
                batch, load = [], 0
        yield from finish()

    def _past_limits(self, header: Header) -> Fault | None:
        """A warm cache hides a chain of bases that a fresh reader would refuse."""
        load = max(header.size, header.stored) + sum([self._loads[base] for base in header.bases])
        self._loads.add(header.id, load)
        if not header.bases:
            return None
        depth = self._depths.add(header.id, 1 + max([self._depths[base] for base in header.bases]))
        if depth > _SAFE_DEPTH or load > MAX_LOAD // 2:
            try:
                Decoder(self._read, ChunkCache(0)).fetch(header.id)
            except StoreError as error:
                return fault_of(error)
        return None
