"""One pass of encoding files again, which `recompress` and `compact --purge` share."""

from collections.abc import Callable, Collection, Iterator
from heapq import merge
from itertools import chain, groupby

from sqcodecs.policy import Policy

from ...errors import DamagedError
from ...host.backend import is_bad_medium
from ...host.space import is_full
from ...index.rows import Inode, Record
from ...store.format.policy_ids import DRAFT, policy_id_of
from ...store.ingest.reencode import Judge
from ...store.ingest.settling import note_loose
from ...store.reclaim import compaction
from ...store.reclaim.plan import URGENT
from ...store.store import Store
from ...store.transaction import Transaction
from ..record_set import RecordSet
from ..site import Site

_MAX_LOOSE = 65536


class Rewrite:
    """Replaces the chunks that `judge` picks, in all files or `only` some, and builds on no `stale` record."""

    def __init__(
        self, site: Site, stale: RecordSet, judge: Judge, only: Collection[int] | None = None
    ) -> None:
        self._site = site
        self._store = site.store
        self._stale = stale
        self._judge = judge
        self._only = only
        # What a mount's writers add from here on is left to it, or this might never end.
        self._next_inode, self._next_record = site.store.tree.next_inode, site.store.records.next_id

    def run(self, description: str, threads: int | None = None) -> set[int]:
        """Returns the files that could not be read, and so were left."""
        store = self._store
        changed: dict[int, int] = {}
        loose: set[int] = set()  # of those, the files that were waiting for a dictionary

        def judge(number: int, inode: Inode, record_id: int, record: Record) -> Policy | None:
            policy = self._judge(number, inode, record_id, record) if record_id < self._next_record else None
            if policy and len(changed) < _MAX_LOOSE:
                changed[number] = policy_id_of(policy)
            if policy and store.index.loose.get(number) is not None:
                loose.add(number)
            return policy

        def done(number: int) -> None:
            if number in loose:
                store.change(Transaction.set_loose, number, None)
            self._note_settled(number, is_damaged=number in reencoder.damaged)

        def one_pass() -> None:
            changed.clear()
            small_bytes = reencoder.run(
                self._files(), judge, done, usable=lambda record_id: record_id not in self._stale
            )
            note_loose(store, changed.items(), small_bytes)

        with (
            self._site.progress(description, self._total_bytes) as advance,
            self._site.reencoder(advance, threads) as reencoder,
        ):
            try:
                compaction.despite_full_disk(store, one_pass)
            except OSError as error:
                if not is_full(error):
                    raise
                self._site.finish(URGENT)
                advice = "the disk is full; free some room, and run this again to go on"
                raise OSError(error.errno, advice, store.path) from None
        return reencoder.damaged | reencoder.unread

    def _files(self) -> Iterator[int]:
        for number in files_with_data(self._store) if self._only is None else sorted(self._only):
            if number >= self._next_inode:
                return
            self._site.check()
            yield number

    def _total_bytes(self) -> int:
        return sum(
            record.size
            for number in self._files()
            for inode, record_id, record in records_of(self._store, number)
            if self._store.view(self._judge, number, inode, record_id, record)
        )

    def _note_settled(self, number: int, *, is_damaged: bool) -> None:
        """Unless a mount has given the file new drafts, or another policy."""
        store = self._store

        def is_due(inode: Inode, record_id: int, record: Record) -> bool:
            return record.policy_id == DRAFT or bool(
                store.view(self._judge, number, inode, record_id, record)
            )

        def clear(transaction: Transaction, seen: Inode | None) -> None:
            if store.past.latest(number) == seen:
                transaction.set_due(number, None)

        if store.view(store.index.unsettled.get, number):
            seen = store.view(store.past.latest, number)
            if (
                seen
                and seen.held
                and (is_damaged or not any(is_due(*each) for each in records_of(store, number)))
            ):
                store.change(clear, seen)


def files_with_data(store: Store) -> Iterator[int]:
    """In order, with those that only snapshots hold."""
    live = (number for number, inode in store.index.inodes.items() if inode.held)
    past = (key[0] for key, inode in store.index.past_inodes.items() if inode.held)
    return (number for number, _ in groupby(merge(live, past)))


def records_of(store: Store, number: int) -> Iterator[tuple[Inode, int, Record]]:
    """The chunks of every version of a file, each with its latest inode."""
    if inode := store.view(store.past.latest, number):
        live = store.tree.chunks(number, inode) if store.view(store.tree.find, number) else ()
        past = store.past.chunks(number) if store.snapshots else ()
        for _, record_id in chain(live, (each for each in past if each != (0, inode.head) or not live)):
            if record := store.view(store.records.get, record_id):
                yield inode, record_id, record


def stale_records(site: Site, is_stale: Callable[[int, Record], bool], *, mixed: bool) -> RecordSet:
    """The records that `is_stale` picks, and all that lean on them, as these would keep them alive.

    With `mixed`, also those that lean on a record of another policy id.
    """
    store = site.store
    stale = RecordSet(store)

    def is_other(record_id: int, record: Record) -> bool:
        return store.view(store.records.place, record_id).policy_id != record.policy_id

    # Context has the lower id, so one pass is enough.
    for record_id, record in store.index.records.items(None, store.records.next_id):
        site.check()
        try:
            if is_stale(record_id, record) or any(
                below in stale or (mixed and is_other(below, record))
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
