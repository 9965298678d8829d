"""Decoding every record, on all cores."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from typing import Generic, NamedTuple, TypeVar

from sqcodecs.parallel import TASK_SIZE, ordered_map

from ...errors import DamagedError, StoreError, UnsupportedError
from ...index.rows import MAX_CHUNK_SHIFT
from ...store.cache import ChunkCache
from ...store.decoder import MAX_LOAD, Decoder
from ...store.format.content import ReadRecord, decode_record
from ...store.format.header import DATA, DICTIONARY, TWIN, Header
from ...store.format.patch import require_fit, require_within_limits, unpack_patch
from ...store.format.policy_ids import PATCH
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


def _effort(header: Header) -> int:
    return header.stored if header.codec == PATCH else header.size


class Verifier:
    """`read` is called from several threads. Has its own cache, so all that it vouches for came from the disk."""

    def __init__(self, read: ReadRecord, pool: Executor) -> None:
        self._read = read
        self._pool = pool
        self._decoder = Decoder(read, ChunkCache(_CACHE))
        self._depths = Tally()
        self._loads = Tally()
        self._patch_counts = Tally()
        self._patch_loads = Tally()
        self._faults: dict[int, Fault] = {}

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
        """`headers` come in the order of their ids. No thread is at work while the caller has its turn.

        Nothing is kept of a patch: each is checked once, where making its chunk would read all below it again.
        """

        def judge(item: tuple[Header, Fault | None]) -> Verdict[T]:
            header, fault = item
            try:
                return Verdict(
                    header, fault, None if fault or header.codec == PATCH else keep(self.content(header))
                )
            except StoreError as error:
                return Verdict(header, fault_of(error), None)

        def finish() -> list[Verdict[T]]:
            found = ordered_map(judge, batch, lambda item: _effort(item[0]), self._pool, TASK_SIZE)
            return list(map(self._noted, list(found)))

        batch: list[tuple[Header, Fault | None]] = []
        load = 0
        for header in headers:
            batch.append((header, self._past_limits(header)))
            load += _effort(header)
            if load >= _BATCH_BYTES or len(batch) >= _BATCH_RECORDS:
                yield from finish()
                batch, load = [], 0
        yield from finish()

    def _noted(self, verdict: Verdict[T]) -> Verdict[T]:
        header = verdict.header
        if header.codec == PATCH:
            verdict = Verdict(header, self._fault_of_patch(header), None)
        if verdict.fault:
            self._faults[header.id] = verdict.fault
        return verdict

    def _fault_of_patch(self, header: Header) -> Fault | None:
        try:
            patch = unpack_patch(*self._read(header.id))
            require_fit(patch, self._read(patch.base)[0])
            count = self._patch_counts.add(header.id, self._patch_counts[patch.base] + 1)
            stored = self._patch_loads.add(header.id, self._patch_loads[patch.base] + header.stored)
            require_within_limits(header, count, stored)
        except StoreError as error:
            return fault_of(error)
        return self._faults.get(patch.base)

    def _past_limits(self, header: Header) -> Fault | None:
        """A warm cache hides a chain of bases that a fresh reader would refuse."""
        if header.codec == PATCH:
            return None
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
