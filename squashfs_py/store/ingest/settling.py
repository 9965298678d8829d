"""Which files are due to be encoded again: drafts from the mount, a change of policy, and small files that gather."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from itertools import chain

from sqcodecs.choose.shortlists import SMALL_BLOCK
from sqcodecs.choose.training import DICTIONARY_MIN_BYTES
from sqcodecs.policy import Policy

from ...errors import StoreError
from ...index.rows import Inode, Record
from ..format.policy_ids import (
    CONTAINER_CODECS,
    DRAFT,
    EVERY_CHUNK,
    FOLDER,
    NAMED,
    effort_of,
    policy_id_of,
    policy_of,
)
from ..store import Store
from ..transaction import Transaction
from ..writable import WritableStore
from .reencode import Reencoder

_MAX_LOOSE = 65536
_FEW_CHUNKS = 32
_ENOUGH_FOR_A_DICTIONARY = 4 * DICTIONARY_MIN_BYTES  # a batch holds several kinds of file


@lru_cache(16)
def due_under(policy: Policy) -> tuple[int, int]:
    """For `Transaction.set_due`."""
    return policy_id_of(policy), effort_of(policy)


def pass_down(store: WritableStore, check: Callable[[], object] = lambda: None) -> None:
    """Bring each folder's policy to all below it, unless the disk is full. `check` may raise to stop."""
    inheritance = store.editor.inheritance
    while inheritance.is_owed and store.space.room_for_rewriting() > 0 and store.change(inheritance.step):
        check()
        if store.wants_checkpoint:
            store.commit()
        time.sleep(0)  # or another thread might never get the lock


def settle(reencoder: Reencoder, files: Iterable[int]) -> None:
    """Give files that are listed as unsettled their final records."""
    store = reencoder.store
    small: dict[int, int] = {}

    def mark(transaction: Transaction, number: int, is_clear: Inode | None) -> Inode | None:
        """Returns a file that is too large to look through under the lock."""
        due, inode = store.index.unsettled.get(number), store.past.latest(number)
        if not due or not inode or due[1] & FOLDER:
            return None
        if inode != is_clear and number not in reencoder.damaged:
            if inode.size >> inode.chunk_shift > _FEW_CHUNKS or store.past.has_versions(number):
                return inode
            if any(_due_records(store, number, inode)):
                return None
        transaction.set_due(number, None)
        if inode.size <= SMALL_BLOCK and len(small) < _MAX_LOOSE:
            small[number] = due[0]
        return None

    def done(number: int) -> None:
        if (large := store.change(mark, number, None)) and not any(_due_records(store, number, large)):
            store.change(mark, number, large)

    pass_down(store, reencoder.check)
    small_bytes = reencoder.run(files, partial(_due_policy, store), done, strict=False)
    note_loose(store, small.items(), small_bytes)


def regroup(reencoder: Reencoder) -> None:
    """Encode the loose files together once there are enough to train a dictionary on."""
    store = reencoder.store
    policy_ids = dict(store.index.loose.items())
    inodes = filter(None, [store.view(store.tree.find, number) for number in policy_ids])
    users = Counter(inode.head for inode in inodes)
    records = {key: record for key in users if (record := store.view(store.records.get, key))}
    if sum(record.size for record in records.values()) < _ENOUGH_FOR_A_DICTIONARY:
        return
    moving = set()  # those that nothing else needs; the others would end up stored twice
    for record_id in sorted(records, reverse=True):
        if records[record_id].references == users[record_id]:
            with suppress(StoreError, OSError):
                users.update(store.records.header(record_id).context)
                moving.add(record_id)

    def judge(number: int, inode: Inode, record_id: int, record: Record) -> Policy | None:
        is_due = record_id in moving and record.policy_id == policy_ids[number]
        return policy_of(record.policy_id) if is_due else None

    def done(number: int) -> None:
        store.change(Transaction.set_loose, number, None)

    reencoder.run(policy_ids, judge, done, usable=lambda record_id: record_id not in moving)


def note_loose(store: WritableStore, files: Iterable[tuple[int, int]], small_bytes: int) -> None:
    """If too little was encoded together to train on, remember which (file, policy id) went without a dictionary."""
    if small_bytes >= _ENOUGH_FOR_A_DICTIONARY:
        return
    for number, policy_id in files:
        inode = store.view(store.tree.find, number)
        if inode and inode.head and inode.size <= SMALL_BLOCK and policy_id < NAMED:
            with suppress(StoreError, OSError):  # which costs only room
                header = store.records.header(inode.head)
                if not header.dictionary and header.codec not in CONTAINER_CODECS:
                    store.change(Transaction.set_loose, number, policy_id)


def unsettled_bytes(store: Store) -> int:
    files = ((number, store.view(store.past.latest, number)) for number, _ in store.index.unsettled.items())
    return sum(
        record.size for number, inode in files if inode for record in _due_records(store, number, inode)
    )


def _due_policy(store: Store, number: int, inode: Inode, record_id: int, record: Record) -> Policy | None:
    due = store.index.unsettled.get(number)
    if due is None or due[1] & FOLDER:
        return None
    insists = inode.policy or due[0] >= NAMED or due[1] == EVERY_CHUNK
    return policy_of(*due) if record.policy_id == DRAFT or (insists and record.policy_id != due[0]) else None


def _due_records(store: Store, number: int, inode: Inode) -> Iterator[Record]:
    past = store.past.chunks(number) if store.snapshots else ()
    for _, record_id in chain(store.tree.chunks(number, inode), past):
        record = store.view(store.records.get, record_id)
        if record and store.view(_due_policy, store, number, inode, record_id, record):
            yield record
