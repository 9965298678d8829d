"""The one write path: dirty chunks wait in bounded memory, then go to a pack."""

import errno
import threading
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

from sqcodecs.choose.chooser import quick
from sqcodecs.encoded import Encoded
from sqcodecs.parallel import TASK_SIZE, ordered_map
from sqcodecs.policy import Policy

from ..errors import StoreError
from ..index.rows import ROOT
from ..store.decoder import Recipe
from ..store.format.header import DATA, Header, digest_of
from ..store.format.packs import JOURNAL
from ..store.format.policy_ids import DRAFT
from ..store.ingest.ingest import Ingest
from ..store.ingest.reencode import mark_unsettled
from ..store.writable import WritableStore
from .base import Patience, policy_for, refusal
from .dirty import DirtyChunk, Layer, Overlay, compose

_GROUP_BYTES = 12 << 20
_GROUP_CHUNKS = 2048
_LEAST_LIMIT = 5 << 18  # holds a whole chunk
_CHUNK_COST = 600
_MAX_SPAN = 256 << 20  # a small patch can mean encoding a whole chunk, and a commit must stay quick
_RAW_BELOW = 4096  # such a draft is not worth compressing for the seconds that it lives
_STREAMED = Policy("fast")  # as quick as a draft, so whole chunks are encoded once, for good

Key = tuple[int, int]  # an inode and a chunk's position


class _Job(NamedTuple):
    key: Key
    chunk: DirtyChunk
    layer: Layer
    length: int
    below: bytes | Recipe
    replaces: int
    policy: Policy
    final: bool


class _Built(NamedTuple):
    content: bytes
    digest: bytes
    draft: Encoded | None


class Writeback:
    """`chunks` and the counters are under the store's lock; `flush` is called without it."""

    def __init__(self, store: WritableStore, policy: Policy, pool: Executor, patience: Patience) -> None:
        self.chunks: dict[Key, DirtyChunk] = {}  # oldest first
        self.files: dict[int, set[int]] = {}  # the positions in `chunks`, by inode
        self.memory = 0
        self.span = 0  # the lengths of the dirty chunks: the most that they can take on the disk
        self.limit = max(_LEAST_LIMIT, min(store.cache_limit // 4, store.space.reserve_size // 2))
        self.failure: OSError | None = None  # of the last flush; its chunks are still here
        self.lost: set[int] = (
            set()
        )  # files with a write that went onto damage, until a caller has heard of it
        self.wanted = threading.Event()  # enough has gathered for a flush
        self._store = store
        self._policy = policy
        self._pool = pool
        self._patience = patience
        self._flushing = threading.Lock()
        self._ingest: Ingest | None = None  # it trusts its own records, so it lasts only until a commit
        self._loss_is_news = False
        self._gate_closed = False
        self._changed = threading.Condition(store.lock)
        store.barrier = self._barrier

    def wait_for_room(self) -> None:
        """Back-pressure. Call under the store's lock, before looking at anything: waiting releases it."""
        while self._gate_closed or self.memory > self.limit or self.span > _MAX_SPAN:
            if self.failure and not self._gate_closed:
                raise refusal(self.failure.errno or errno.EIO)
            self._store.require_healthy()
            self.wanted.set()
            self._patience.before_waiting()
            self._changed.wait(1)

    def write(self, number: int, position: int, stored_length: int, offset: int, data: bytes) -> int:
        """Returns by how much the chunk's data grew."""
        chunk = self.chunks.get((number, position)) or self._start(number, position, stored_length)
        layer = chunk.active
        before = layer.memory
        layer.write(offset, data)
        self.memory += layer.memory - before
        growth = max(0, offset + len(data) - chunk.length)
        chunk.length += growth
        self.span += growth
        if (self.memory > self.limit // 4 or self.span > _MAX_SPAN // 2) and not self.wanted.is_set():
            self.wanted.set()
        return growth

    def shorten(self, number: int, position: int, stored_length: int, length: int) -> None:
        chunk = self.chunks.get((number, position)) or self._start(number, position, stored_length)
        before = chunk.active.memory
        chunk.active.truncate(length)
        self.memory += chunk.active.memory - before
        self.span -= chunk.length - length
        chunk.length = length

    def discard(self, number: int, position: int) -> None:
        chunk = self.chunks.pop((number, position), None)
        if chunk:
            self.memory -= sum([layer.memory for layer in chunk.layers]) + _CHUNK_COST
            self.span -= chunk.length
            self.files[number].remove(position)
            if not self.files[number]:
                del self.files[number]
            if not self.chunks:
                self.failure = None

    def report(self, number: int) -> None:
        """Raise if something written to this file did not reach a pack."""
        self._store.require_healthy()
        if number in self.lost:
            self.lost.discard(number)
            raise refusal(errno.EIO)
        if number == ROOT and self.lost and self._loss_is_news:  # how `sqmount -u` asks after the whole store
            self._loss_is_news = False
            raise refusal(errno.EIO)
        if self.failure and number in self.files:
            raise refusal(self.failure.errno or errno.EIO)

    def relieve(self) -> None:
        """Flush what has gathered, if that is much."""
        if self.memory > self.limit // 4 or self.span > _MAX_SPAN // 2:
            with self._store.lock:
                keys = list(self.chunks)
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
                    self.failure = None
                with self._store.lock:
                    self._changed.notify_all()
        except OSError as error:
            with self._store.lock:
                self.failure = error
                self._changed.notify_all()
            raise

    def flush_file(self, number: int) -> None:
        with self._store.lock:
            keys = [(number, position) for position in sorted(self.files.get(number, ()))]
        self.flush(keys)

    @contextmanager
    def _barrier(self) -> Iterator[None]:
        lock = self._store.lock
        if self.span > _GROUP_BYTES:  # most of it can go while writers carry on
            with lock:
                keys = list(self.chunks)
            self.flush(keys)
        try:
            while True:
                with lock:
                    self._gate_closed = True
                    keys = list(self.chunks)
                if not keys:
                    break
                self.flush(keys)
            yield
        finally:
            with lock:
                self._gate_closed = False
                self._ingest = None
                self._changed.notify_all()

    def _start(self, number: int, position: int, stored_length: int) -> DirtyChunk:
        chunk = self.chunks[number, position] = DirtyChunk(stored_length)
        self.files.setdefault(number, set()).add(position)
        self.memory += _CHUNK_COST
        self.span += stored_length
        return chunk

    def _take(self, pending: Iterator[Key]) -> list[_Job]:
        store = self._store
        jobs = []
        size = 0
        for key in pending:
            with store.lock:
                chunk = self.chunks.get(key)
                if chunk is None:
                    continue
                layer = chunk.freeze()
                inode = store.tree.inode(key[0])
                stored = store.tree.chunk(key[0], inode, key[1])
                try:
                    needed = stored and not layer.covers(0, chunk.frozen_length)
                    below = store.decoder.fetch(stored) if needed else b""
                except StoreError:
                    self._give_up(key, chunk)
                    continue
            policy = policy_for(inode, self._policy)
            final = policy == _STREAMED and chunk.frozen_length == 1 << inode.chunk_shift and not needed
            jobs.append(_Job(key, chunk, layer, chunk.frozen_length, below, stored, policy, final))
            size += chunk.frozen_length
            if size >= _GROUP_BYTES or len(jobs) >= _GROUP_CHUNKS:
                break
        return jobs

    def _build(self, job: _Job) -> _Built | None:
        try:
            below = self._store.decoder.finish(job.below)
        except StoreError:
            return None
        layer = job.layer
        content = compose(
            below, [Overlay(layer.cut, list(zip(layer.starts, layer.patches, strict=True)))], job.length
        )
        draft = None if job.final else Encoded(0, 0, content) if len(content) < _RAW_BELOW else quick(content)
        return _Built(content, digest_of(content), draft)

    def _write(self, jobs: list[_Job]) -> None:
        store = self._store
        if store.space.room() < 4 * _GROUP_BYTES:  # only drafts may use the reserve
            jobs = [job._replace(final=False) for job in jobs]
        drafts: list[tuple[_Job, _Built, Encoded]] = []
        finals: list[tuple[_Job, _Built]] = []
        results = ordered_map(self._build, jobs, lambda job: job.length, self._pool, TASK_SIZE)
        for job, built in zip(jobs, results, strict=True):
            if built is None:
                with store.lock:
                    self._give_up(job.key, job.chunk)
            elif built.draft:
                drafts.append((job, built, built.draft))
            else:
                finals.append((job, built))
        if drafts:
            self._write_drafts(drafts)
        if finals:
            ingest = self._ingest = self._ingest or Ingest(store, _STREAMED, self._pool, memory=_GROUP_BYTES)
            for job, built in finals:
                ingest.add(built.content, partial(self._install, job), job.replaces, built.digest)
            ingest.flush()

    def _write_drafts(self, drafts: list[tuple[_Job, _Built, Encoded]]) -> None:
        store = self._store
        with store.lock:
            ids = [store.records.new_id() for _ in drafts]
        records = [
            (
                Header(DATA, record_id, DRAFT, draft.codec, 0, job.length, len(draft.payload), built.digest),
                draft.payload,
            )
            for record_id, (job, built, draft) in zip(ids, drafts, strict=True)
        ]
        with store.appending:
            places = store.space.with_reserve(partial(store.append, JOURNAL, records))
            for (job, built, _), found in zip(drafts, places, strict=True):
                with store.lock:
                    if self.chunks.get(job.key) is job.chunk:
                        store.records.add(found, 1)
                        store.hints.add(found.header.id, built.digest, b"")
                        mark_unsettled(store, job.key[0], job.policy)
                        self._install(job, found.header.id)
                        if job.replaces:  # a chunk that was changed once is likely to be changed again
                            store.decoder.cache.put(found.header.id, built.content)

    def _install(self, job: _Job, record_id: int) -> bool:
        if self.chunks.get(job.key) is not job.chunk:
            return False  # deleted or truncated meanwhile
        self._store.tree.set_chunk(*job.key, record_id)
        self.memory -= job.layer.memory
        job.chunk.frozen = None
        if not job.chunk.active.touched:
            self.discard(*job.key)
        return True

    def _give_up(self, key: Key, chunk: DirtyChunk) -> None:
        """The chunk below the patches is damaged. It stays so, and the writer is told."""
        if self.chunks.get(key) is not chunk:
            return
        tree = self._store.tree
        inode = tree.inode(key[0])
        record = self._store.records.get(tree.chunk(key[0], inode, key[1]))
        held = inode.held - chunk.length + (record.size if record else chunk.length)
        tree.put(key[0], inode._replace(held=min(held, inode.size)))
        self.discard(*key)
        self.lost.add(key[0])
        self._loss_is_news = True
