"""Encoding stored files again, in steps that fit the memory and the disk."""

from collections.abc import Callable, Container, Iterable, Iterator
from concurrent.futures import Executor
from functools import partial
from itertools import chain, groupby
from operator import itemgetter
from typing import NamedTuple

from sqcodecs.containers.recipe import Piece
from sqcodecs.parallel import TASK_SIZE, ordered_map
from sqcodecs.policy import Policy

from ...errors import DamagedIndexError, LostRecordError, StoreError
from ...host.backend import is_bad_medium
from ...index.rows import Inode, Record
from ..decoder import Decoder, Gathered, effort_to_finish
from ..format.policy_ids import EVERY_CHUNK, PATCH, policy_id_of
from ..reclaim.compaction import compact
from ..reclaim.plan import while_busy
from ..transaction import Transaction
from ..writable import WritableStore
from .containers import Entry, whole_limit
from .ingest import BATCH_BYTES, Ingest
from .reopening import Stored, container_kind, opened_policy, reopened

_GROUP_BYTES = 4 << 20
_MAX_FILES = 65536  # between commits
_PAGE = 512

# Given a file, and one of its records with its id: the policy to encode it under, or None to leave it.
Judge = Callable[[int, Inode, int, Record], Policy | None]
Advance = Callable[[int], None]


_Source = bytes | Gathered | Piece


class _Container(NamedTuple):
    """Chunks that are taken apart when they are drawn, on any thread."""

    pieces: Iterator[tuple[Stored, Piece]]
    size: int
    length: int  # of the records that it replaces


class _Job(NamedTuple):
    ingest: Ingest
    number: int
    position: int
    old: int
    source: _Source


class Reencoder:
    """Gives chunks new records. The old ones stay in the index until the new ones have been decoded.

    Files may change meanwhile: a chunk that has, or that is `dirty`, is left as it is. Between two steps it
    commits, reclaims, and calls `after_step`; after the last, that is up to the caller. Both hooks may raise to stop.
    """

    def __init__(
        self,
        store: WritableStore,
        pool: Executor,
        advance: Advance = lambda size: None,
        memory: int = BATCH_BYTES,
        *,
        dirty: Container[tuple[int, int]] = (),
        after_step: Callable[[], None] = lambda: None,
    ) -> None:
        self.store = store
        self.damaged: set[int] = set()  # files with a chunk that does not decode, and so was left
        self.unread: set[int] = set()  # the same, where the disk refused; another try may work
        self._pool = pool
        self._advance = advance
        self._memory = memory
        self._dirty = dirty
        self._after_step = after_step

    def run(
        self,
        files: Iterable[int],
        judge: Judge,
        done: Callable[[int], None],
        *,
        strict: bool = True,
        usable: Callable[[int], bool] = lambda record_id: True,
    ) -> int:
        """`done` hears of each file once all its chunks are in place. Returns the new bytes in small chunks."""
        store = self.store
        decoder = store.records.decoder(self._memory // 2)
        ingests: dict[tuple[Policy, bool], Ingest] = {}
        group: list[_Job] = []
        finished: list[int] = []
        queued, room = 0, self._room_for_a_step()

        def flush() -> None:
            self._hand_over(group, decoder)
            for ingest in ingests.values():
                ingest.flush()
            for number in finished:
                if number not in self.unread:
                    done(number)
            finished.clear()

        for number in files:
            for (inode, position, record_id, record, policy, _), source in self._sources(
                number, judge, decoder
            ):
                if (
                    room <= 0
                    or len(finished) >= _MAX_FILES
                    or (not group and sum(each.load for each in ingests.values()) >= 1)
                ):
                    flush()
                    store.commit()
                    compact(store, while_busy(store), lambda size: self._advance(0))
                    self._after_step()
                    queued, room = 0, self._room_for_a_step()
                key = policy, strict or bool(inode.policy) or store.view(self._has_lost_its_policy, number)
                if key not in ingests:
                    ingests[key] = Ingest(
                        *(store, policy, self._pool),
                        memory=self._memory,
                        strict=key[1],
                        usable=usable,
                        replacing=True,
                        advance=self._advance,
                    )
                if isinstance(source, _Container):
                    ingests[key].add_container(map(partial(self._entry, number), source.pieces), source.size)
                    room -= source.length
                    if ingests[key].full:
                        queued = 0
                        self._hand_over(group, decoder)
                    continue
                group.append(_Job(ingests[key], number, position, record_id, source))
                queued += record.size + 2048
                room -= record.length
                if queued >= _GROUP_BYTES or isinstance(source, Piece):  # which may hold far more
                    queued = 0
                    self._hand_over(group, decoder)
            finished.append(number)
        flush()
        return sum(ingest.small_bytes for ingest in ingests.values())

    def check(self) -> None:
        """Raises if the work should stop."""
        self._advance(0)

    def _has_lost_its_policy(self, number: int) -> bool:
        due = self.store.index.unsettled.get(number)
        return due is not None and due[1] == EVERY_CHUNK

    def _room_for_a_step(self) -> int:
        """In stored bytes of what is replaced. The new records may turn out larger."""
        return max(1, self.store.space.room_for_rewriting() // 2)

    def _sources(
        self, number: int, judge: Judge, decoder: Decoder
    ) -> Iterator[tuple[Stored, _Source | _Container]]:
        chunks = enumerate(self._chunks_to_read(number, judge))
        for _, run in groupby(chunks, lambda each: (each[1].position - each[0], each[1].policy)):
            yield from self._sources_of_run(number, map(itemgetter(1), run), decoder)

    def _sources_of_run(
        self, number: int, run: Iterator[Stored], decoder: Decoder
    ) -> Iterator[tuple[Stored, _Source | _Container]]:
        """Of chunks that follow each other."""
        first = next(run)
        if (source := self._fetch(decoder, number, first.record_id)) is not None:
            if kind := container_kind(self.store, decoder, first, source):
                yield from self._containers(number, chain([first], run), kind, source, decoder)
                return
            if first.is_due:
                yield first, source
        for chunk in run:
            if chunk.is_due and (source := self._fetch(decoder, number, chunk.record_id)) is not None:
                yield chunk, source

    def _containers(
        self, number: int, run: Iterator[Stored], kind: int, start: bytes | Gathered, decoder: Decoder
    ) -> Iterator[tuple[Stored, Piece | _Container]]:
        """A large one is taken apart here, as it is read. `start` is the source of the run's first chunk."""
        first = next(run)
        fetched = {first.record_id: start}
        is_large = first.inode.size > whole_limit(self._memory)

        def read(chunk: Stored) -> bytes | None:
            if is_large:
                self.check()
            source = fetched.pop(chunk.record_id, None) or self._fetch(decoder, number, chunk.record_id)
            return self._finish(decoder, number, source)

        if is_large:
            yield from reopened(self.store, number, chain([first], run), kind, read, self._pool)
            return
        chunks = [first, *run]
        if due := [chunk for chunk in chunks if chunk.is_due]:
            pieces = reopened(self.store, number, iter(chunks), kind, read)
            held = sum([chunk.record.size for chunk in chunks])
            yield due[0], _Container(pieces, held, sum([chunk.record.length for chunk in due]))

    def _entry(self, number: int, opened: tuple[Stored, Piece]) -> Entry:
        chunk, piece = opened
        return piece, partial(self._swap, number, chunk.position, chunk.record_id), chunk.record_id

    def _chunks_to_read(self, number: int, judge: Judge) -> Iterator[Stored]:
        """Those that are due and, in a container, the others of their policy."""
        due = self._due_chunks(number, judge)
        first = next(due, None)
        if first is None:
            return
        has_more = first.inode.size > first.record.size
        if not (whole := has_more and opened_policy(self.store, self._due_chunks(number, judge))):
            yield from chain([first], due)
            return

        def widened(number: int, inode: Inode, record_id: int, record: Record) -> Policy | None:
            fits = record.policy_id == policy_id_of(whole)
            return judge(number, inode, record_id, record) or (whole if fits else None)

        for chunk in self._due_chunks(number, widened):
            policy = self.store.view(judge, number, chunk.inode, chunk.record_id, chunk.record)
            yield chunk._replace(is_due=policy is not None)

    def _due_chunks(self, number: int, judge: Judge) -> Iterator[Stored]:
        """What only snapshots hold is judged as a part of the file's latest version."""
        try:
            yield from self._due_live_chunks(number, judge)
            if self.store.snapshots:
                yield from self._due_past_chunks(number, judge)
        except StoreError as error:
            self._note_damage(number, error)

    def _due_past_chunks(self, number: int, judge: Judge) -> Iterator[Stored]:
        store = self.store

        def look(inode: Inode, position: int, record_id: int) -> Stored | None:
            record, live = store.records.get(record_id), store.tree.find(number)
            if not record or (live and store.tree.chunk(number, live, position) == record_id):
                return None
            policy = judge(number, inode, record_id, record)
            return policy and Stored(inode, position, record_id, record, policy)

        if inode := store.view(store.past.latest, number):
            yield from filter(
                None, (store.view(look, inode, *chunk) for chunk in store.past.chunks_by_version(number))
            )

    def _due_live_chunks(self, number: int, judge: Judge) -> Iterator[Stored]:
        store = self.store

        def look(first: int) -> tuple[Inode | None, list[tuple[int, int, Record | None, Policy | None]]]:
            inode = store.tree.find(number)
            if inode is None:
                return None, []
            chunks = store.tree.next_chunks(number, inode, first, _PAGE)
            if len(chunks) > 1:
                store.index.records.prefetch(record_id for _, record_id in chunks)
            records = [store.records.get(record_id) for _, record_id in chunks]
            return inode, [
                (position, record_id, record, record and judge(number, inode, record_id, record))
                for (position, record_id), record in zip(chunks, records, strict=True)
            ]

        first = 0
        while True:
            inode, page = store.view(look, first)
            if inode is None or not page:
                return
            yield from (
                Stored(inode, at, record_id, record, policy)
                for at, record_id, record, policy in page
                if record and policy
            )
            first = page[-1][0] + 1
            if first << inode.chunk_shift >= inode.size:
                return

    def _fetch(self, decoder: Decoder, number: int, record_id: int) -> bytes | Gathered | None:
        try:
            return decoder.fetch(record_id)
        except StoreError as error:
            # It may just have been overwritten.
            if not isinstance(error, LostRecordError) or self.store.view(self.store.records.get, record_id):
                self._note_damage(number, error)
        except OSError as error:
            if not is_bad_medium(error):
                raise
            self.unread.add(number)
        return None

    def _note_damage(self, number: int, error: StoreError) -> None:
        self.damaged.add(number)
        if isinstance(error, DamagedIndexError):  # it may be a failed read, and says nothing about the file
            self.unread.add(number)

    def _finish(self, decoder: Decoder, number: int, source: bytes | Gathered | None) -> bytes | None:
        try:
            return None if source is None else decoder.finish(source)
        except StoreError:
            self.damaged.add(number)
            return None

    def _hand_over(self, group: list[_Job], decoder: Decoder) -> None:
        def decode(job: _Job) -> Piece | None:
            if isinstance(job.source, Piece):
                return job.source
            content = self._finish(decoder, job.number, job.source)
            return None if content is None else Piece(content)

        pieces = ordered_map(
            decode, group, lambda job: effort_to_finish(job.source) // 4, self._pool, TASK_SIZE
        )
        for (ingest, number, position, old, source), piece in zip(group, pieces, strict=True):
            if piece:
                header = source.header if isinstance(source, Gathered) else None
                digest = header.digest if header and header.codec != PATCH else b""
                ingest.add(piece, partial(self._swap, number, position, old), old, digest)
        group.clear()

    def _swap(self, number: int, position: int, old: int, new: int) -> None:
        self.store.change(self._swap_if_unchanged, number, position, old, new)

    def _swap_if_unchanged(
        self, transaction: Transaction, number: int, position: int, old: int, new: int
    ) -> None:
        # A commit would have to decode the new record of a dirty chunk, which can take seconds.
        if (number, position) not in self._dirty:
            transaction.replace_record(number, position, old, new)
