"""What new chunks can take from the records already stored: equals, bases and dictionaries."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

from sqcodecs.choose.batch import may_be_base
from sqcodecs.choose.orders import encoders_of
from sqcodecs.choose.planner import Known
from sqcodecs.context import Dictionary
from sqcodecs.parallel import TASK_SIZE, ordered_map
from sqcodecs.policy import Policy

from ...errors import DamagedIndexError, StoreError
from ...host.backend import is_bad_medium
from ...index.rows import Record
from ..decoder import Gathered, effort_to_finish
from ..format.policy_ids import PROFILE_NAMES, is_slow, policy_id_of, reads_as_quickly
from ..writable import WritableStore
from .candidates import Candidates
from .decoding_elsewhere import decode_elsewhere

_DICTIONARIES_OFFERED = 8
_GROUP_BYTES = 8 << 20
_CLUSTER_CACHE = 6  # times the usual: a whole cluster waits for a base that has to be decoded again
_WASTE = 2 << 20
_WARY_BYTES = 128 << 20
_NEAR_COPY = 0.75
_UNUSABLE = StoreError, OSError  # doing without a record costs only room


class Equal(NamedTuple):
    id: int
    sound: bool  # if not, it is known to stand for this content, but does not decode


class Reuse:
    """Reads the disk afresh rather than through the store's cache, so that damage is seen before it spreads."""

    def __init__(
        self,
        store: WritableStore,
        policy: Policy,
        pool: Executor,
        memory: int,
        poll: Callable[[], None],
        *,
        strict: bool,
        usable: Callable[[int], bool],
    ) -> None:
        self.first_own = store.records.next_id  # from here on, records are too new to doubt
        self._encoders = encoders_of(pool)
        is_costly = self._encoders is not None and is_slow(policy_id_of(policy))
        self.decoder = store.records.decoder(memory * _CLUSTER_CACHE if is_costly else memory)
        self._poll = poll
        self._store = store
        self._policy = policy
        self._policy_id = policy_id_of(policy)
        self._pool = pool
        self._memory = memory
        self._strict = strict or policy.codec is not None
        self._usable = usable
        self._wary = 0  # for this many more batches, only near copies are worth decoding

    def equals(self, digests: Sequence[bytes]) -> dict[int, Equal]:
        """For the positions that have one, a record with that content."""
        found: dict[int, Equal] = {}
        doubtful: list[tuple[int, int]] = []
        for position, digest in enumerate(digests):
            for record_id in self._store.hints.equals(digest):
                record = self._record(record_id)
                if (
                    record
                    and self._may_share(record_id, record)
                    and self._has_digest(record_id, record, digest)
                ):
                    found[position] = Equal(record_id, True)
                    if record_id < self.first_own:
                        doubtful.append((position, record_id))
                    break
        verdicts = self._decode_all([record_id for _, record_id in doubtful], lambda content: True)
        for (position, record_id), verdict in zip(doubtful, verdicts, strict=True):
            if isinstance(verdict, DamagedIndexError | OSError) and not self._stays_unreadable(record_id):
                del found[position]  # that says nothing about the record
            else:
                found[position] = Equal(record_id, verdict is True)
        return found

    def bases(self, signatures: Sequence[bytes], avoid: Collection[int]) -> tuple[dict[int, Known], int]:
        """Stored chunks that resemble the new ones, by id; and for how many of those the memory sufficed."""
        if not may_be_base(0, 0, self._policy):
            return {}, len(signatures)
        share = _NEAR_COPY if self._wary else 0
        self._wary = max(0, self._wary - 1)
        choice = Candidates(self._store, self._memory, lambda record_id: self._may_lean_on(record_id, avoid))
        served = []
        for signature in signatures:
            similar = self._store.hints.similar(signature, share)
            if not choice.take_families(similar):
                break
            served.append(similar)
        for similar in served:
            choice.take_spares(similar, self._policy)
        ids = sorted(choice.taken)
        contents = self._decode_all(ids, lambda content: content)
        known = {
            record_id: Known(content, *choice.taken[record_id][:3])
            for record_id, content in zip(ids, contents, strict=True)
            if isinstance(content, bytes)
        }
        return known, len(served)

    def note_unused(self, bases: dict[int, Known]) -> None:
        """None of these was taken. Logs and tables all look alike, and decoding them in vain halves our speed."""
        if sum(len(base.content) for base in bases.values()) >= _WASTE:
            self._wary = _WARY_BYTES // self._memory

    def dictionaries(self) -> dict[int, Dictionary]:
        ids = [
            record_id
            for record_id, policy_id in self._store.index.dictionaries.items()
            if policy_id == self._policy_id and self._usable(record_id)
        ]
        found = {}
        for record_id in ids[-_DICTIONARIES_OFFERED:]:
            with suppress(*_UNUSABLE):
                found[record_id] = self.decoder.finish_dictionary(
                    record_id, self.decoder.fetch_dictionary(record_id)
                )
        return found

    def _stays_unreadable(self, record_id: int) -> bool:
        try:
            self.decoder.fetch(record_id)
        except _UNUSABLE as error:
            return isinstance(error, OSError) and is_bad_medium(error)
        return False

    def _record(self, record_id: int) -> Record | None:
        return self._store.view(self._store.records.get, record_id)

    def _may_share(self, record_id: int, record: Record) -> bool:
        fits = record.policy_id == self._policy_id if self._strict else record.policy_id in PROFILE_NAMES
        return fits and self._usable(record_id)

    def _has_digest(self, record_id: int, record: Record, digest: bytes) -> bool:
        try:
            return self._store.packs[record.pack].has_digest(record_id, record, digest)
        except _UNUSABLE:
            return False

    def _may_lean_on(self, record_id: int, avoid: Collection[int]) -> bool:
        record = self._record(record_id)
        if record is None or record_id in avoid or not self._may_share(record_id, record):
            return False
        if record.references <= self._patches_over[record_id]:  # it goes once they are folded in
            return False
        return reads_as_quickly(record.policy_id, self._policy_id)  # a slower decoder would slow our reads

    @cached_property
    def _patches_over(self) -> Counter[int]:
        return Counter(stack.base for _, stack in self._store.index.patches.items() if stack.depth == 1)

    def _decode_all(self, ids: Sequence[int], keep: Callable[[bytes], object]) -> list[object]:
        """`keep` of each record's content; the error for those that do not decode."""

        def decode(source: bytes | Gathered | Exception) -> object:
            try:
                return source if isinstance(source, Exception) else keep(self.decoder.finish(source))
            except StoreError as error:
                return error

        results: list[object] = []
        sources: list[bytes | Gathered | Exception] = []
        source: bytes | Gathered | Exception
        load, most = 0, 2 * self._memory if self._encoders else _GROUP_BYTES
        for count, record_id in enumerate(ids, 1):
            try:
                source = self.decoder.fetch(record_id)
            except _UNUSABLE as error:
                source = error
            sources.append(source)
            load += source.header.size if isinstance(source, Gathered) else 0
            if load >= most or count == len(ids):
                if self._encoders:
                    decode_elsewhere(sources, self.decoder, self._encoders, self._poll)
                results += ordered_map(decode, sources, effort_to_finish, self._pool, TASK_SIZE)
                sources, load = [], 0
        return results
