"""Encoding a store's files again, in place."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from sqcodecs.policy import Policy

from ...errors import DamagedError
from ...host.backend import is_bad_medium
from ...host.space import is_full
from ...host.threads import thread_pool
from ...index.rows import Inode, Record
from ...store.format.policy_ids import DRAFT, EXPLICIT, effort_of, policy_id_of, policy_of
from ...store.ingest.reencode import Advance, Judge, Reencoder
from ...store.ingest.settling import note_loose
from ...store.reclaim import compaction
from ...store.reclaim.plan import COMPLETE, URGENT
from ...store.transaction import Transaction
from ...store.writable import WritableStore
from ..interrupt import interruptible
from ..record_set import RecordSet, file_chunks

# Between an interrupted `--force` and its end, this file holds the first record that it made.
BOOKMARK = "recompress.resume"
_MAX_LOOSE = 65536


class Rewrite:
    """One pass over all files, which replaces the chunks that `judge` picks and builds on no `stale` record."""

    def __init__(self, store: WritableStore, stale: RecordSet, judge: Judge) -> None:
        self.stale = stale
        self._store = store
        self._judge = judge

    def total_bytes(self) -> int:
        total = 0
        for number, record_id in file_chunks(self._store):
            record = self._store.records.get(record_id)
            if record and self._judge(number, self._store.tree.inode(number), record_id, record):
                total += record.size
        return total

    def run(self, jobs: int | None = None, on_progress: Advance = lambda size: None) -> set[int]:
        """Returns the files that could not be read, and so were left. After Ctrl-C, what was done is kept."""
        store = self._store
        changed: dict[int, int] = {}
        loose: set[int] = set()  # of those, the files that were waiting for a dictionary

        def judge(number: int, inode: Inode, record_id: int, record: Record) -> Policy | None:
            policy = self._judge(number, inode, record_id, record)
            if policy and len(changed) < _MAX_LOOSE:
                changed[number] = policy_id_of(policy)
            if policy and store.index.loose.get(number) is not None:
                loose.add(number)
            return policy

        def done(transaction: Transaction, number: int) -> None:
            transaction.set_due(number, None)
            if number in loose:
                transaction.set_loose(number, None)

        def one_pass() -> None:
            changed.clear()
            small_bytes = reencoder.run(
                (number for number, inode in store.index.inodes.items() if inode.held),
                judge,
                lambda number: store.change(done, number),
                usable=lambda record_id: record_id not in self.stale,
            )
            note_loose(store, changed.items(), small_bytes)

        with _reencoder(store, jobs, on_progress) as reencoder:
            compaction.despite_full_disk(store, one_pass)
        return reencoder.damaged | reencoder.unread


def stale_records(store: WritableStore, is_stale: Callable[[int, Record], bool], *, mixed: bool) -> RecordSet:
    """The records that `is_stale` picks, and all that lean on them, as these would keep them alive.

    With `mixed`, also those that lean on a record of another policy id.
    """
    stale = RecordSet(store)
    for record_id, record in store.index.records.items():  # context has the lower id, so one pass is enough
        try:
            if is_stale(record_id, record) or any(
                below in stale or (mixed and store.records.place(below).policy_id != record.policy_id)
                for below in store.records.header(record_id).context
            ):
                stale.add(record_id)
        except DamagedError:
            stale.add(record_id)
        except OSError as error:
            if not is_bad_medium(error):
                raise
            stale.add(record_id)
    return stale


def plan_recompression(store: WritableStore, policy: Policy, *, force: bool = False) -> Rewrite:
    """Files that have a policy of their own keep it. Those already under the right one are left, unless `force`."""
    if policy.codec:
        policy.codec.require_available()
    store.editor.free_orphans()
    first_fresh = _bookmark(store, policy) if force else 0
    stale = stale_records(
        store, lambda record_id, record: record_id < first_fresh or record.policy_id == DRAFT, mixed=True
    )

    def judge(number: int, inode: Inode, record_id: int, record: Record) -> Policy | None:
        due = policy_of(inode.policy & ~EXPLICIT, effort_of(policy)) if inode.policy else policy
        return due if record.policy_id != policy_id_of(due) or record_id in stale else None

    return Rewrite(store, stale, judge)


def finish_recompression(store: WritableStore) -> None:
    compaction.finish(store, COMPLETE)
    with suppress(FileNotFoundError):
        os.remove(os.path.join(store.path, BOOKMARK))


def _bookmark(store: WritableStore, policy: Policy) -> int:
    """Only advice: if it is lost, a forced run starts from the top."""
    path = os.path.join(store.path, BOOKMARK)
    prefix = f"{policy.name} {policy.profile} ".encode()
    with suppress(OSError, ValueError):
        with open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as file:
            note = file.read(256)
        if note.startswith(prefix) and note.endswith(b"\n"):
            return min(int(note[len(prefix) :]), store.records.next_id)
    with suppress(FileNotFoundError):
        os.remove(path)
    with suppress(OSError), open(path, "xb") as new:
        new.write(b"%s%d\n" % (prefix, store.records.next_id))
    return store.records.next_id


@contextmanager
def _reencoder(store: WritableStore, jobs: int | None, on_progress: Advance) -> Iterator[Reencoder]:
    with thread_pool("recompress", jobs) as pool, interruptible(on_progress) as advance:
        try:
            yield Reencoder(store, pool, advance)
        except KeyboardInterrupt:
            store.finish()
            raise
        except OSError as error:
            if not is_full(error):
                raise
            compaction.finish(store, URGENT)
            advice = "the disk is full; free some room, and run this again to go on"
            raise OSError(error.errno, advice, store.path) from None
