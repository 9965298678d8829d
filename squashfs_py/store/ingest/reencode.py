"""Encoding stored files again: drafts from the mount, a change of policy, and small files that gather."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from functools import partial
from itertools import islice

from sqcodecs.choose.batch import DICTIONARY_MIN_BYTES, SMALL_BLOCK
from sqcodecs.parallel import TASK_SIZE, ordered_map
from sqcodecs.policy import Policy

from ...errors import StoreError
from ...index.rows import Inode, Record
from ..cache import ChunkCache
from ..decoder import Decoder, Recipe
from ..format.policy_ids import DRAFT, MAX, NAMED, policy_id_of, policy_of
from ..writable import WritableStore
from .ingest import BATCH_BYTES, Ingest

_GROUP_BYTES = 4 << 20
_MAX_FILES = 65536  # between commits
_ENOUGH_FOR_A_DICTIONARY = 4 * DICTIONARY_MIN_BYTES  # a batch holds several kinds of file

# Given a file, and one of its records with its id: the policy to encode it under, or None to leave it.
Judge = Callable[[int, Inode, int, Record], Policy | None]
Advance = Callable[[int], None]


class Reencoder:
    """Gives chunks new records. The old ones stay in the index until the new ones have been decoded.

    Files may change meanwhile: a chunk that has is left as it is. `after_batch` commits, and may compact.
    """

    def __init__(
        self,
        store: WritableStore,
        pool: Executor,
        after_batch: Callable[[], None],
        advance: Advance = lambda size: None,
        memory: int = BATCH_BYTES,
    ) -> None:
        self.unreadable: set[int] = set()  # files with a chunk that could not be read, and so was left
        self._store = store
        self._pool = pool
        self._after_batch = after_batch
        self._advance = advance
        self._memory = memory

    def run(
        self,
        files: Iterable[int],
        judge: Judge,
        *,
        strict: bool = True,
        usable: Callable[[int], bool] = lambda record_id: True,
        done: Callable[[int], None] = lambda number: None,
    ) -> int:
        """`done` hears of each file once all its chunks are in place. Returns the new bytes in small chunks."""
        store = self._store
        decoder = Decoder(store.records.read, ChunkCache(self._memory // 2))
        ingests: dict[tuple[Policy, bool], Ingest] = {}
        group: list[tuple[Ingest, int, int, int, bytes | Recipe]] = []
        finished: list[int] = []
        queued = 0

        def decode(source: bytes | Recipe) -> bytes | None:
            try:
                return decoder.finish(source)
            except StoreError:
                return None

        def hand_over(last: bool) -> None:
            sources = [item[-1] for item in group]
            for (ingest, number, position, old, source), content in zip(
                group,
                ordered_map(
                    decode,
                    sources,
                    lambda source: source.effort // 4 if isinstance(source, Recipe) else 0,
                    self._pool,
                    TASK_SIZE,
                ),
                strict=True,
            ):
                if content is None:
                    self.unreadable.add(number)
                else:
                    digest = source.header.digest if isinstance(source, Recipe) else b""
                    ingest.add(content, partial(self._swap, number, position, old), old, digest)
            group.clear()
            if last or len(finished) >= _MAX_FILES or any(ingest.full for ingest in ingests.values()):
                for ingest in ingests.values():
                    ingest.flush()
                for number in finished:
                    with store.lock:
                        done(number)
                finished.clear()
                self._after_batch()

        for number in files:
            for inode, position, record_id in self._chunks(number):
                try:
                    with store.lock:
                        record = store.records.get(record_id)
                        policy = record and judge(number, inode, record_id, record)
                        if record is None or policy is None:
                            continue
                        source = decoder.fetch(record_id)
                except StoreError:
                    self.unreadable.add(number)
                    continue
                key = policy, strict or bool(inode.policy)
                if key not in ingests:
                    ingests[key] = Ingest(
                        *(store, policy, self._pool),
                        memory=self._memory,
                        strict=key[1],
                        usable=usable,
                        verify=True,
                        advance=self._advance,
                    )
                group.append((ingests[key], number, position, record_id, source))
                queued += record.size + 2048
                if queued >= _GROUP_BYTES:
                    queued = 0
                    hand_over(last=False)
            finished.append(number)
        hand_over(last=True)
        return sum(ingest.small_bytes for ingest in ingests.values())

    def settle(self, files: Iterable[int]) -> None:
        """Give files that are listed as unsettled their final records."""
        store = self._store
        policy_ids: dict[int, int] = {}

        def done(number: int) -> None:
            due = store.index.unsettled.get(number)
            inode = store.index.inodes.get(number)
            if due and inode and (number in self.unreadable or not any(_due_records(store, number, inode))):
                store.index.unsettled.delete(number)
                if inode.size <= SMALL_BLOCK and len(policy_ids) < _MAX_FILES:
                    policy_ids[number] = due[0]

        small_bytes = self.run(files, partial(_due_policy, store), strict=False, done=done)
        note_loose(store, policy_ids.items(), small_bytes)

    def regroup(self) -> None:
        """Encode the loose files together once there are enough to train a dictionary on."""
        store = self._store
        with store.lock:
            policy_ids = dict(store.index.loose.items())
            inodes = [store.tree.inode(number) for number in policy_ids]
            users = Counter(inode.head for inode in inodes if store.records.get(inode.head))
            if sum(store.records.place(record_id).size for record_id in users) < _ENOUGH_FOR_A_DICTIONARY:
                return
            moving = set()  # those that nothing else needs; the others would end up stored twice
            for record_id in sorted(users, reverse=True):
                if store.records.place(record_id).references == users[record_id]:
                    moving.add(record_id)
                    users.update(store.records.context_of(record_id))

        def judge(number: int, inode: Inode, record_id: int, record: Record) -> Policy | None:
            return (
                policy_of(record.policy_id)
                if record_id in moving and record.policy_id == policy_ids[number]
                else None
            )

        self.run(
            policy_ids, judge, usable=lambda record_id: record_id not in moving, done=store.index.loose.delete
        )

    def _chunks(self, number: int) -> Iterator[tuple[Inode, int, int]]:
        first = 0
        while True:
            with self._store.lock:
                inode = self._store.index.inodes.get(number)
                page = list(islice(self._store.tree.chunks(number, inode, first), 512)) if inode else []
            if inode is not None:
                yield from ((inode, position, record_id) for position, record_id in page)
            if len(page) < 512:
                return
            first = page[-1][0] + 1

    def _swap(self, number: int, position: int, old: int, new: int) -> bool:
        inode = self._store.index.inodes.get(number)
        if inode is None or self._store.tree.chunk(number, inode, position) != old:
            return False
        self._store.tree.set_chunk(number, position, new)
        return True


def mark_unsettled(store: WritableStore, number: int, policy: Policy) -> None:
    """Note that a file is due to be encoded under a policy. Call under the store's lock."""
    due = policy_id_of(policy), policy_id_of(Policy(policy.profile))
    if store.index.unsettled.get(number) != due:
        store.index.unsettled.put(number, due)


def unsettled_bytes(store: WritableStore) -> int:
    with store.lock:
        files = [(number, store.tree.inode(number)) for number, _ in store.index.unsettled.items()]
        return sum(record.size for file in files for record in _due_records(store, *file))


def _due_policy(
    store: WritableStore, number: int, inode: Inode, record_id: int, record: Record
) -> Policy | None:
    due = store.index.unsettled.get(number)
    if due is None:
        return None
    insists = inode.policy or due[0] >= NAMED
    return policy_of(*due) if record.policy_id == DRAFT or (insists and record.policy_id != due[0]) else None


def _due_records(store: WritableStore, number: int, inode: Inode) -> Iterator[Record]:
    for _, record_id in store.tree.chunks(number, inode):
        record = store.records.get(record_id)
        if record and _due_policy(store, number, inode, record_id, record):
            yield record


def note_loose(store: WritableStore, files: Iterable[tuple[int, int]], small_bytes: int) -> None:
    """If too little was encoded together to train on, remember which (file, policy id) went without a dictionary."""
    if small_bytes >= _ENOUGH_FOR_A_DICTIONARY:
        return
    for number, policy_id in files:
        with store.lock:
            inode = store.index.inodes.get(number)
            if inode is None or not inode.head or inode.size > SMALL_BLOCK or policy_id > MAX:
                continue
            try:
                if not store.records.header(inode.head).dictionary:
                    store.index.loose.put(number, policy_id)
            except StoreError:
                continue
