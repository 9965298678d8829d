"""The vfs as a whole: its parts wired together."""

import errno
from contextlib import suppress
from stat import S_ISDIR
from typing import NamedTuple

from sqcodecs.policy import Policy

from ..errors import StoreError
from ..host.threads import YieldingPool
from ..index.rows import MAX_NAME, MAX_NUMBER, ROOT, Inode
from ..store.reclaim import compaction
from ..store.reclaim.plan import BUSY, CLOSING
from ..store.store import Store
from ..store.writable import WritableStore
from .admission import Admission
from .attributes import Attributes
from .base import read_only, refusal
from .contents import Contents
from .extended import ExtendedReading, ExtendedWriting
from .lifetimes import Lifetimes
from .listings import Listings
from .namespace import Namespace
from .owner import AS_STORED, Owner
from .policies import Policies
from .reading import Reading
from .upkeep import Upkeep
from .waiting import Patience
from .writeback import Writeback
from .writers import READER, Writers
from .writing import Writing

BLOCK_SIZE = 4096
IO_SIZE = 128 << 10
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
    lifetimes: Lifetimes
    policies: Policies


class Vfs:
    """Safe to call from several threads. Refusals are OSError; damage is StoreError, which a driver calls EIO.

    An inode without a name lives on for as long as it is held.
    """

    def __init__(
        self,
        store: Store,
        policy: Policy = Policy(),  # noqa: B008
        *,
        list_info: bool = False,
        owner: Owner = AS_STORED,
    ) -> None:
        self.store = store
        self.owner = owner  # for a driver to show; the inodes that it gets from here are as stored
        self.view = store.view
        self.patience = Patience()
        self.listings = Listings(store.index)
        self.extended = ExtendedReading(store, self._describe, self._pass_down, list_info)
        self.holds: dict[int, int] = {}  # under the store's lock
        self.writers = Writers()
        self._contents = contents = Contents(store, self.patience)
        self._encoders = YieldingPool("encode")  # a bulk write must not slow other callers
        self._changes: Changes | None = None
        if not isinstance(store, WritableStore):
            self.reading = Reading(store, {}, contents)
            return
        writeback = Writeback(store, policy, self._encoders, self.patience, self.writers)
        self.reading = Reading(store, writeback.chunks, contents)
        admission = Admission(store, writeback, self.patience, lambda size: upkeep.make_room(size))
        writing = Writing(store, policy, writeback, self.reading, contents, admission, self.writers)
        lifetimes = Lifetimes(store, self.holds, writing)
        upkeep = Upkeep(store, writeback, self.writers, lifetimes, self.patience)
        policies = Policies(store, policy, self.patience)
        namespace = Namespace(store, policy, self.listings, admission, lifetimes, policies, owner)
        extended = ExtendedWriting(store, policies, admission)
        attributes = Attributes(store, writing, owner)
        self._changes = Changes(
            store, writeback, admission, writing, namespace, attributes, extended, upkeep, lifetimes, policies
        )
        lifetimes.sweep()

    @property
    def writable(self) -> bool:
        return self._changes is not None

    @property
    def changes(self) -> Changes:
        if self._changes is None:
            raise read_only()
        return self._changes

    def inode(self, number: int) -> Inode:
        return self.view(self.store.tree.inode, number)

    def lookup(self, directory: int, name: bytes, hold: bool = False) -> tuple[int, Inode] | None:
        if len(name) > MAX_NAME:
            raise refusal(errno.ENAMETOOLONG)
        return self.view(self._lookup, directory, name, hold)

    def hold(self, number: int) -> None:
        with self.store.lock.mutex:
            self.holds[number] = self.holds.get(number, 0) + 1

    def let_go(self, number: int, count: int = 1) -> None:
        with self.store.lock.mutex:
            left = self.holds.get(number, 0) - count
            if left > 0:
                self.holds[number] = left
                return
            self.holds.pop(number, None)
            self.listings.forget(number)
        if self._changes:
            self._changes.lifetimes.released(number)

    def flush(self, number: int, handle: int) -> None:
        """close: reports to a writer what is known to have gone wrong, and waits for nothing."""
        if self._changes and handle != READER:
            self._changes.writeback.report(number, handle, for_good=False)

    def commit(self) -> None:
        """fdatasync of a directory. It leaves the news of a lost write for a caller that asks after it."""
        if self._changes and not self._changes.store.is_saved:
            self.patience.before_waiting()
            self._changes.store.commit(acquire=self.patience.acquire)

    def sync(self, number: int, handle: int = READER) -> None:
        """fsync of any file or directory commits the whole store."""
        if self._changes:
            self._changes.writeback.patching.sync_by(self.commit)
            self._changes.writeback.report(number, handle, for_good=True)

    def usage(self) -> Usage:
        """Used is what the store takes on its disk; free is what that disk has left for it."""
        if self._changes and self._changes.admission.available() < self._changes.store.space.reserve_size:
            self.patience.before_waiting()
            with suppress(OSError, StoreError):
                self._changes.upkeep.make_room()  # so that df after rm shows the room
        used = self.store.stored_size()
        free = self._changes.admission.available() // BLOCK_SIZE if self._changes else 0
        free_files = min(free * 8, MAX_NUMBER - self.store.tree.next_inode)
        files = self.view(self.store.index.inodes.estimate_length)
        return Usage(-(-used // BLOCK_SIZE) + free, free, files + free_files, free_files)

    def close(self, *, settle: bool = False) -> None:
        """Save everything, or raise. With `settle`, also give the drafts their final records."""
        try:
            if self._changes:
                self._finish(self._changes, settle)
        finally:
            self._contents.close()
            self._encoders.shutdown()
            self.store.close()

    def _finish(self, changes: Changes, settle: bool) -> None:
        store = changes.store
        self.patience.impatient_thread = 0
        self.writers.close_all()
        with suppress(OSError, StoreError), changes.upkeep.stopping():
            self.view(self.holds.clear)
            try:
                store.commit()
            finally:  # on a full disk, this can be what lets the next commit fit
                with suppress(StoreError):
                    changes.lifetimes.sweep()
        store.commit()
        with suppress(OSError, StoreError):  # all is saved; the rest only makes it smaller
            if settle:
                changes.upkeep.settle_all()
        with suppress(OSError, StoreError):
            changes.lifetimes.sweep()
            compaction.finish(store, BUSY if store.index.unsettled.page() else CLOSING)
        if self.writers.hear(ROOT, READER, for_good=True):
            reason = "a write was lost, since the data under it could not be read; all else is saved"
            raise OSError(errno.EIO, reason, store.path)

    def _lookup(self, directory: int, name: bytes, hold: bool) -> tuple[int, Inode] | None:
        number = self.store.index.entries.get((directory, name))
        if number is None:
            return None
        inode = self.store.tree.child(directory, number)
        if hold:
            self.holds[number] = self.holds.get(number, 0) + 1
        return number, inode

    def _pass_down(self) -> None:
        if self._changes:
            self._changes.policies.finish_passing_down()

    def _describe(self, number: int) -> tuple[str, int]:
        """How the file is stored, once that is final."""
        self._pass_down()
        if self.inode(number).held > _QUICK_TO_DESCRIBE:
            self.patience.before_waiting()
        changes = self._changes
        if changes and self.view(
            lambda: number in changes.writeback.files or self.store.index.unsettled.get(number)
        ):
            changes.upkeep.settle_file(number)
        return self.store.blob_info(number, self.patience.check)


def shown_block_size(inode: Inode) -> int:
    """libc lists a folder in pieces of this size or 32 KiB, and the kernel allocates as much for each request."""
    return BLOCK_SIZE if S_ISDIR(inode.mode) else IO_SIZE


def shown_size(inode: Inode) -> int:
    return BLOCK_SIZE if S_ISDIR(inode.mode) else inode.size
