"""Encoding stored files again, in steps that fit the memory and the disk."""

from collections.abc import Callable, Container, Iterable, Iterator
from concurrent.futures import Executor
from functools import partial
from itertools import chain, groupby, islice, takewhile
from operator import itemgetter
from typing import NamedTuple

from sqcodecs.containers.kinds import kind_of
from sqcodecs.containers.opening import as_pieces, opens_containers
from sqcodecs.containers.recipe import Piece
from sqcodecs.encoded import RECIPE
from sqcodecs.parallel import TASK_SIZE, ordered_map
from sqcodecs.policy import Policy

from ...errors import DamagedIndexError, LostRecordError, StoreError
from ...host.backend import is_bad_medium
from ...index.rows import Inode, Record
from ..cache import ChunkCache
from ..decoder import Decoder, Gathered, effort_to_finish
from ..format.policy_ids import DRAFT, EVERY_CHUNK, PATCH, chunk_shift_for, policy_id_of
from ..reclaim.compaction import compact
from ..reclaim.plan import while_busy
from ..transaction import Transaction
from ..writable import WritableStore
from .ingest import BATCH_BYTES, Ingest

_GROUP_BYTES = 4 << 20
_MAX_FILES = 65536  # between commits
_PAGE = 512
_LEAD_IN = 8  # chunks of a container that may be read in vain, for each that is due

# Given a file, and one of its records with its id: the policy to encode it under, or None to leave it.
Judge = Callable[[int, Inode, int, Record], Policy | None]
Advance = Callable[[int], None]


class _Due(NamedTuple):
    inode: Inode
    position: int
    record_id: int
    record: Record
    policy: Policy


_Source = bytes | Gathered | Piece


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
        decoder = Decoder(store.records.read, ChunkCache(self._memory // 2))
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
            for (inode, position, record_id, record, policy), source in self._sources(number, judge, decoder):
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

    def _sources(self, number: int, judge: Judge, decoder: Decoder) -> Iterator[tuple[_Due, _Source]]:
        due = enumerate(self._due_chunks(number, judge))
        for _, run in groupby(due, lambda each: (each[1].position - each[0], each[1].policy)):
            yield from self._sources_of_run(number, map(itemgetter(1), run), decoder)

    def _sources_of_run(
        self, number: int, run: Iterator[_Due], decoder: Decoder
    ) -> Iterator[tuple[_Due, _Source]]:
        """Of chunks that follow each other. Those of a container are decoded here, in order, and taken apart."""
        first = next(run)
        if (source := self._fetch(decoder, number, first.record_id)) is not None:
            if kind := self._kind(first, source, decoder):
                yield from self._opened(number, first, run, kind, decoder)
                return
            yield first, source
        for due in run:
            if (source := self._fetch(decoder, number, due.record_id)) is not None:
                yield due, source

    def _kind(self, first: _Due, source: bytes | Gathered, decoder: Decoder) -> int:
        """Decoding here takes one core only, so a small file that is stored well is taken for no container."""
        inode, position, _, record, policy = first
        is_suspect = (
            record.policy_id == DRAFT
            or inode.size > record.size
            or 2 * record.length > record.size
            or isinstance(source, bytes)
            or source.header.codec == RECIPE
        )
        if not is_suspect or not opens_containers(policy):
            return 0
        try:
            if not position:
                return kind_of(decoder.finish(source))
            head = self.store.records.header(inode.head)
            if head.codec == RECIPE:
                return head.filter
            return kind_of(decoder.content(head.id)) if 2 * head.stored > head.size else 0
        except (StoreError, OSError):  # which costs only room
            return 0

    def _opened(
        self, number: int, first: _Due, rest: Iterator[_Due], kind: int, decoder: Decoder
    ) -> Iterator[tuple[_Due, Piece]]:
        """A stream can only be read from its start. So a long run, as after an interruption, starts at the file's."""
        inode, start = first.inode, first.position
        ahead = [first, *islice(rest, start // _LEAD_IN)]
        lead_in = []
        if start and len(ahead) > start // _LEAD_IN:
            chunks = takewhile(lambda chunk: chunk[0] < first.position, self.store.tree.chunks(number, inode))
            lead_in, start = [(None, record_id) for _, record_id in chunks], 0

        def contents() -> Iterator[tuple[_Due | None, bytes]]:
            for due, record_id in chain(lead_in, ((due, due.record_id) for due in chain(ahead, rest))):
                self.check()
                if content := self._finish(decoder, number, self._fetch(decoder, number, record_id)):
                    yield due, content

        piece_size = 1 << chunk_shift_for(policy_id_of(first.policy))
        for due, piece in as_pieces(contents(), first.policy, piece_size, kind, start << inode.chunk_shift):
            if due:
                yield due, piece

    def _due_chunks(self, number: int, judge: Judge) -> Iterator[_Due]:
        """What only snapshots hold is judged as a part of the file's latest version."""
        try:
            yield from self._due_live_chunks(number, judge)
            if self.store.snapshots:
                yield from self._due_past_chunks(number, judge)
        except StoreError as error:
            self._note_damage(number, error)

    def _due_past_chunks(self, number: int, judge: Judge) -> Iterator[_Due]:
        store = self.store

        def look(inode: Inode, position: int, record_id: int) -> _Due | None:
            record, live = store.records.get(record_id), store.tree.find(number)
            if not record or (live and store.tree.chunk(number, live, position) == record_id):
                return None
            policy = judge(number, inode, record_id, record)
            return policy and _Due(inode, position, record_id, record, policy)

        if inode := store.view(store.past.latest, number):
            yield from filter(
                None, (store.view(look, inode, *chunk) for chunk in store.past.chunks_by_version(number))
            )

    def _due_live_chunks(self, number: int, judge: Judge) -> Iterator[_Due]:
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
                _Due(inode, at, record_id, record, policy)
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
