"""The one write path: dirty chunks wait in bounded memory, then go to a pack."""

import errno
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

from sqcodecs.choose.chooser import quick
from sqcodecs.containers.recipe import Piece
from sqcodecs.encoded import Encoded
from sqcodecs.parallel import TASK_SIZE, ordered_map
from sqcodecs.policy import Policy

from ..errors import DamagedIndexError, StoreError
from ..host.backend import is_bad_medium
from ..index.features import PATCHES
from ..store.format.header import DATA, Header, digest_of
from ..store.format.packs import JOURNAL
from ..store.format.patch import Patch, pack_patch
from ..store.format.policy_ids import DRAFT, PATCH, all_due_under, effort_of, policy_id_of
from ..store.ingest.ingest import Ingest
from ..store.ingest.settling import due_under
from ..store.transaction import Transaction
from ..store.writable import WritableStore
from .base import policy_for, refusal
from .dirty import DirtyChunk, Key, Layer, Overlay, compose
from .heat import Heat
from .patching import Change, Patching
from .waiting import Patience
from .writers import Writers

_GROUP_BYTES = 12 << 20
_GROUP_CHUNKS = 2048
_LEAST_LIMIT = 5 << 18  # holds a whole chunk
_CHUNK_COST = 600
_BAD_FOR_GOOD = 3.0  # seconds
_MAX_SPAN = 256 << 20  # a small write can mean encoding a whole chunk, and a commit must stay quick
_RAW_BELOW = 4096  # such a draft is not worth compressing for the seconds that it lives
_STREAMED = Policy("fast")  # as quick as a draft, so whole chunks are encoded once, for good


class Stored(NamedTuple):
    """The chunk under a write."""

    length: int
    content: bytes = b""  # if it is slow to decode


class _Job(NamedTuple):
    key: Key
    chunk: DirtyChunk
    layer: Layer
    length: int
    below: bytes | None  # None if the stored chunk must be decoded
    replaces: int
    policy: Policy
    final: bool
    is_full: bool

    @property
    def change(self) -> Change:
        return Change(self.key, self.layer, self.length, self.replaces, self.is_full)


class _Built(NamedTuple):
    content: bytes  # empty for a patch
    digest: bytes
    draft: Encoded | None
    bases: tuple[int, ...] = ()  # a patch has one


class Writeback:
    """`chunks`, the counters and the calls that change them are under the store's lock; flushing is not."""

    def __init__(
        self, store: WritableStore, policy: Policy, pool: Executor, patience: Patience, writers: Writers
    ) -> None:
        self.chunks: dict[Key, DirtyChunk] = {}  # oldest first
        self.files: dict[int, set[int]] = {}  # the positions in `chunks`, by inode
        self.memory = 0
        self.span = 0  # the lengths of the dirty chunks: the most that they can take on the disk
        self.limit = max(_LEAST_LIMIT, min(store.cache_limit // 4, store.space.reserve_size // 2))
        self.failure = 0  # the errno of the last flush; its chunks are still here
        self.wanted = threading.Event()  # enough has gathered for a flush
        self.heat = Heat()
        self.patching = Patching(store)
        self._store = store
        self._policy = policy
        self._pool = pool
        self._patience = patience
        self._flushing = threading.Lock()
        self._ingest: Ingest | None = None  # it trusts its own records, so it lasts only until a commit
        self._writers = writers
        self._gate_closed = False
        self._changed = threading.Condition()
        store.barrier = self._barrier

    def require_room(self) -> None:
        """Back-pressure, for a transaction that makes chunks dirty."""
        if self._gate_closed or self.memory > self.limit or self.span > _MAX_SPAN:
            self._store.lock.step_out(partial(self._patience.wait, self._wait_for_room))

    def write(self, number: int, position: int, stored: Stored, offset: int, data: bytes) -> None:
        chunk = self.chunks.get((number, position)) or self._start(number, position, stored)
        layer = chunk.active
        before = layer.memory
        layer.write(offset, data)
        self._store.written += len(data)
        self.memory += layer.memory - before
        growth = max(0, offset + len(data) - chunk.length)
        chunk.length += growth
        self.span += growth
        if (self.memory > self.limit // 4 or self.span > _MAX_SPAN // 2) and not self.wanted.is_set():
            self.wanted.set()

    def shorten(self, number: int, position: int, stored: Stored, length: int) -> None:
        chunk = self.chunks.get((number, position)) or self._start(number, position, stored)
        before = chunk.active.memory
        chunk.active.truncate(length)
        self.memory += chunk.active.memory - before
        self.span -= chunk.length - length
        chunk.length = length

    def discard(self, number: int, position: int) -> None:
        chunk = self.chunks.pop((number, position), None)
        if chunk:
            self.memory -= sum([layer.memory for layer in chunk.layers]) + len(chunk.below) + _CHUNK_COST
            self.span -= chunk.length
            self.files[number].remove(position)
            if not self.files[number]:
                del self.files[number]
            if not self.chunks:
                self.failure = 0

    def report(self, number: int, handle: int, *, for_good: bool) -> None:
        """Raise if something written to this file did not reach a pack."""
        self._store.require_healthy()
        if self._writers.hear(number, handle, for_good=for_good):
            raise refusal(errno.EIO)
        if (failure := self.failure) and number in self.files:
            raise refusal(failure)

    def relieve(self) -> None:
        """Flush what has gathered, if that is much."""
        if self.memory > self.limit // 4 or self.span > _MAX_SPAN // 2:
            keys = self._keys()
            is_full = self.memory > self.limit or self.span > _MAX_SPAN
            self.flush(keys[:-1] or (keys if is_full else []))  # the newest is likely still filling

    def flush(self, keys: list[Key]) -> None:
        """Write those chunks to a pack and enter them in the index. If that fails, they stay dirty."""
        pending = iter(keys)
        try:
            while True:
                with self._flushing:
                    jobs = self._take(pending)
                    if not jobs:
                        return
                    self._write(jobs)
                    self.failure = 0
                self._wake_writers()
        except Exception as error:
            self.failure = (error.errno if isinstance(error, OSError) else None) or errno.EIO
            self._ingest = None  # it may hold slots of jobs that are over
            self._wake_writers()
            raise

    def flush_file(self, number: int) -> None:
        self.flush(self._store.view(lambda: [(number, at) for at in sorted(self.files.get(number, ()))]))

    def _keys(self) -> list[Key]:
        return self._store.view(lambda: list(self.chunks))

    def _wait_for_room(self, seconds: float) -> bool:
        with self._changed:
            if not self._gate_closed:
                if self.memory <= self.limit and self.span <= _MAX_SPAN:
                    return True
                self._store.require_healthy()
                if failure := self.failure:
                    raise refusal(failure)
                self.wanted.set()
            self._changed.wait(seconds)
            return False

    def _wake_writers(self) -> None:
        with self._changed:
            self._changed.notify_all()

    @contextmanager
    def _barrier(self) -> Iterator[None]:
        if self.span > _GROUP_BYTES:  # most of it can go while writers carry on
            self.flush(self._keys())
        try:
            self._gate_closed = True  # a write that has passed it is over once we have had the lock
            while keys := self._keys():
                self.flush(keys)
            yield
        finally:
            self._gate_closed = False
            self._ingest = None
            self._wake_writers()

    def _start(self, number: int, position: int, stored: Stored) -> DirtyChunk:
        chunk = self.chunks[number, position] = DirtyChunk(*stored)
        self.files.setdefault(number, set()).add(position)
        self.memory += len(stored.content) + _CHUNK_COST
        self.span += stored.length
        return chunk

    def _take(self, pending: Iterator[Key]) -> list[_Job]:
        jobs = []
        size = 0
        for key in pending:
            if job := self._store.view(self._freeze, key):
                jobs.append(job)
                size += job.length
                if size >= _GROUP_BYTES or len(jobs) >= _GROUP_CHUNKS:
                    break
        return jobs

    def _freeze(self, key: Key) -> _Job | None:
        chunk = self.chunks.get(key)
        if chunk is None:
            return None
        inode = self._store.tree.inode(key[0])
        stored = self._store.tree.chunk(key[0], inode, key[1])
        policy = policy_for(inode, self._policy)
        layer = chunk.freeze()
        needed = stored and not layer.covers(0, chunk.frozen_length)
        is_full = chunk.frozen_length == 1 << inode.chunk_shift
        final = policy == _STREAMED and is_full and not needed
        below = chunk.below or None if needed else b""
        return _Job(key, chunk, layer, chunk.frozen_length, below, stored, policy, final, is_full)

    def _build(self, job: _Job) -> _Built | None:
        """None if the chunk below cannot be had, or has gone with its file."""
        try:
            if job.below is None and (patch := self._patch_for(job)):
                payload, digest = pack_patch(patch)
                return _Built(b"", digest, Encoded(PATCH, 0, payload), (patch.base,))
            below = self._store.content(job.replaces) if job.below is None else job.below
        except DamagedIndexError:
            raise
        except StoreError:
            return None
        except OSError as error:
            if not is_bad_medium(error):
                raise
            # A sector that stays bad would otherwise keep every other change from being saved.
            since = job.chunk.unreadable_since = job.chunk.unreadable_since or time.monotonic()
            if time.monotonic() - since < _BAD_FOR_GOOD:
                raise
            return None
        job.chunk.unreadable_since = 0
        content = compose(below, [Overlay(job.layer.cut, job.layer.extents())], job.length)
        draft = None if job.final else Encoded(0, 0, content) if len(content) < _RAW_BELOW else quick(content)
        return _Built(content, digest_of(content), draft)

    def _patch_for(self, job: _Job) -> Patch | None:
        try:
            return self.patching.patch_for(job.change)
        except (StoreError, OSError):  # the cache may still have the chunk, and saving it whole then heals it
            return None

    def _effort(self, job: _Job) -> int:
        return job.layer.memory if self.patching.is_sound(job.replaces) else job.length

    def _write(self, jobs: list[_Job]) -> None:
        store = self._store
        if any(job.final for job in jobs) and store.space.room() < 4 * _GROUP_BYTES:
            # Only drafts may use the reserve.
            jobs = [job._replace(final=False) for job in jobs]
        drafts: list[tuple[_Job, _Built, Encoded]] = []
        finals: list[tuple[_Job, _Built]] = []
        results = ordered_map(self._build, jobs, self._effort, self._pool, TASK_SIZE)
        for job, built in zip(jobs, results, strict=True):
            if built is None:
                store.change(self._give_up, job)
            elif built.draft:
                drafts.append((job, built, built.draft))
            else:
                finals.append((job, built))
        if drafts:
            self._write_drafts(drafts)
        if finals:
            ingest = self._ingest = self._ingest or Ingest(store, _STREAMED, self._pool, memory=_GROUP_BYTES)
            for job, built in finals:
                replaces = store.unless_in_snapshot(*job.key, job.replaces)
                ingest.add(Piece(built.content), partial(self._install_final, job), replaces, built.digest)
            ingest.flush()

    def _write_drafts(self, drafts: list[tuple[_Job, _Built, Encoded]]) -> None:
        store = self._store
        if any(built.bases for _, built, _ in drafts):
            store.use_feature(PATCHES)
        records = []
        for record_id, (job, built, draft) in zip(store.records.new_ids(len(drafts)), drafts, strict=True):
            sizes = job.length, len(draft.payload)
            header = Header(DATA, record_id, DRAFT, draft.codec, 0, *sizes, built.digest, 0, built.bases)
            records.append((header, draft.payload))
        with store.adding(JOURNAL, records, urgent=True) as places:
            for (job, built, _), found in zip(drafts, places, strict=True):
                if not store.change(self._install, job, found.header.id, bool(built.bases)):
                    continue
                if built.bases:
                    self.patching.note_saved(job.replaces, found.header.id, built.digest)
                elif (
                    job.replaces or len(drafts) == 1
                ):  # changed once, or synced alone: likely to change again
                    self.patching.note_saved_whole(job.change)
                    store.decoder.cache.put(found.header.id, built.content)

    def _install_final(self, job: _Job, record_id: int) -> None:
        self._store.change(self._install, job, record_id, False)

    def _install(self, transaction: Transaction, job: _Job, record_id: int, is_patch: bool) -> bool:
        chunk = job.chunk
        if self.chunks.get(job.key) is not chunk:
            return False  # deleted or truncated meanwhile
        transaction.set_chunk(*job.key, record_id)
        policy = policy_for(self._store.tree.inode(job.key[0]), self._policy)
        if policy != job.policy:  # changed meanwhile
            transaction.set_due(job.key[0], all_due_under(policy_id_of(policy), effort_of(policy)))
        elif not job.final:
            transaction.set_due(job.key[0], due_under(policy))
        if is_patch:
            self.heat.note(job.key[0])
        self.memory -= job.layer.memory + len(chunk.below)
        chunk.frozen, chunk.below = None, b""
        if not chunk.active.touched:
            self.discard(*job.key)
        return True

    def _give_up(self, transaction: Transaction, job: _Job) -> None:
        """The chunk below the writes is damaged. It stays so, and the writers are told."""
        if self.chunks.get(job.key) is not job.chunk:
            return
        (number, position), length = job.key, job.chunk.length
        inode = self._store.tree.inode(number)
        record = self._store.records.get(job.replaces)
        held = inode.held - length + (record.size if record else length)
        # A cut inside the record is lost with the writes, or the record would not fit its place.
        size = max(inode.size, (position << inode.chunk_shift) + record.size) if record else inode.size
        transaction.set_attributes(number, inode._replace(size=size, held=min(held, size)))
        self.discard(*job.key)
        self.patching.forget(job.replaces)
        self._writers.note_loss(number)
