"""The vfs as a whole: its parts wired together, and the life of an inode."""

import errno
from contextlib import suppress
from stat import S_ISDIR
from typing import NamedTuple

from sqcodecs.policy import Policy

from ..errors import StoreError
from ..host.threads import thread_pool, yielding_pool
from ..index.rows import MAX_NAME, MAX_NUMBER, Inode
from ..store.layout import size_on_disk
from ..store.reclaim import compaction
from ..store.store import Store
from ..store.writable import WritableStore
from .admission import Admission
from .attributes import Attributes
from .base import Patience, read_only, refusal
from .extended import ExtendedReading, ExtendedWriting
from .listings import Listings
from .namespace import Namespace
from .reading import Reading
from .upkeep import Upkeep
from .writeback import Writeback
from .writing import Writing

BLOCK_SIZE = 4096
_QUICK_TO_DESCRIBE = 64 << 20


class Usage(NamedTuple):
    """For statfs, in blocks of BLOCK_SIZE."""

    blocks: int
    free: int
    files: int
    free_files: int


class Changes(NamedTuple):
    """The parts that only a writable store has."""

    store: WritableStore
    writeback: Writeback
    admission: Admission
    writing: Writing
    namespace: Namespace
    attributes: Attributes
    extended: ExtendedWriting
    upkeep: Upkeep


class Vfs:
    """Safe to call from several threads. Refusals are OSError; damage is StoreError, which a driver calls EIO.

    An inode without a name lives on for as long as it is held.
    """

    def __init__(self, store: Store, policy: Policy = Policy(), *, list_info: bool = False) -> None:  # noqa: B008
        self.store = store
        self.lock = store.lock
        self.patience = Patience()
        self.listings = Listings(store.tree)
        self.extended = ExtendedReading(store, self._settle, list_info)
        self.holds: dict[int, int] = {}
        self.writers: dict[int, int] = {}  # how many handles may write to each file
        self._pool = thread_pool("decode")
        self._encoders = yielding_pool("encode")  # a bulk write must not slow other callers
        self._changes: Changes | None = None
        if not isinstance(store, WritableStore):
            self.reading = Reading(store, {}, self._pool, self.patience)
            return
        writeback = Writeback(store, policy, self._encoders, self.patience)
        self.reading = Reading(store, writeback.chunks, self._pool, self.patience)
        upkeep = Upkeep(store, writeback, self.writers.__contains__)
        admission = Admission(store, writeback, self.patience, upkeep.make_room)
        writing = Writing(store, policy, writeback, self.reading, admission)
        namespace = Namespace(store, policy, self.listings, admission, self._unnamed)
        extended = ExtendedWriting(store, policy, admission)
        self._changes = Changes(
            store, writeback, admission, writing, namespace, Attributes(store, writing), extended, upkeep
        )
        with self.lock:
            store.tree.remove_orphans()

    @property
    def writable(self) -> bool:
        return self._changes is not None

    @property
    def changes(self) -> Changes:
        if self._changes is None:
            raise read_only()
        return self._changes

    def inode(self, number: int) -> Inode:
        with self.lock:
            return self.store.tree.inode(number)

    def lookup(self, directory: int, name: bytes) -> tuple[int, Inode] | None:
        if len(name) > MAX_NAME:
            raise refusal(errno.ENAMETOOLONG)
        with self.lock:
            number = self.store.index.entries.get((directory, name))
            return None if number is None else (number, self.store.tree.child(directory, number))

    def hold(self, number: int) -> None:
        with self.lock:
            self.holds[number] = self.holds.get(number, 0) + 1

    def let_go(self, number: int, count: int = 1) -> None:
        with self.lock:
            left = self.holds.get(number, 0) - count
            if left > 0:
                self.holds[number] = left
                return
            self.holds.pop(number, None)
            self.listings.forget(number)
            if self._changes and self.store.index.orphans.get(number) is not None:
                self._unnamed(number)

    def open_for_writing(self, number: int) -> None:
        with self.lock:
            self.writers[number] = self.writers.get(number, 0) + 1

    def close_for_writing(self, number: int) -> None:
        with self.lock:
            if (left := self.writers.pop(number, 1) - 1) > 0:
                self.writers[number] = left

    def flush(self, number: int) -> None:
        """close: reports what is known to have gone wrong, and waits for nothing."""
        if self._changes:
            self._changes.writeback.report(number)

    def sync(self, number: int) -> None:
        """fsync of any file or directory commits the whole store."""
        if self._changes:
            self.patience.before_waiting()
            self._changes.store.commit()
            self._changes.writeback.report(number)

    def usage(self) -> Usage:
        """Used is what the store takes on its disk; free is what that disk has left for it."""
        if self._changes and self._changes.admission.available() < self._changes.store.space.reserve_size:
            self.patience.before_waiting()
            with suppress(OSError, StoreError):
                self._changes.upkeep.make_room()  # so that df after rm shows the room
        used = size_on_disk(self.store.path)
        free = self._changes.admission.available() // BLOCK_SIZE if self._changes else 0
        free_files = min(free * 8, MAX_NUMBER - self.store.tree.next_inode)
        with self.lock:
            files = self.store.index.inodes.estimate_length()
        return Usage(-(-used // BLOCK_SIZE) + free, free, files + free_files, free_files)

    def close(self, *, settle: bool = False) -> None:
        """Save everything, or raise. With `settle`, also give the drafts their final records."""
        try:
            if self._changes:
                self._finish(self._changes, settle)
        finally:
            self._pool.shutdown(cancel_futures=True)
            self._encoders.shutdown()
            self.store.close()

    def _finish(self, changes: Changes, settle: bool) -> None:
        changes.upkeep.stop()
        self.patience.impatient_thread = 0
        self.writers.clear()
        with self.lock:
            for number, _ in self.store.index.orphans.items():
                self._delete(number)
        changes.store.commit()
        with suppress(OSError, StoreError):  # all is saved; the rest only makes it smaller
            if settle:
                changes.upkeep.settle_all()
        with suppress(OSError, StoreError):
            with self.lock:
                has_drafts = bool(self.store.index.unsettled.page())
            compaction.finish(changes.store, compaction.BUSY if has_drafts else compaction.CLOSING)

    def _settle(self, number: int) -> None:
        """Ahead of a question about how the file is stored."""
        if self.inode(number).held > _QUICK_TO_DESCRIBE:
            self.patience.before_waiting()
        if self._changes:
            with self.lock:
                due = number in self._changes.writeback.files or self.store.index.unsettled.get(number)
            if due:
                self.patience.before_waiting()
                self._changes.upkeep.settle_file(number)

    def _unnamed(self, number: int) -> None:
        if number in self.holds:
            self.store.tree.orphan(number)
        else:
            self._delete(number)

    def _delete(self, number: int) -> None:
        self.changes.writing.forget(number)
        self.store.tree.remove(number)


def shown_size(inode: Inode) -> int:
    return BLOCK_SIZE if S_ISDIR(inode.mode) else inode.size
