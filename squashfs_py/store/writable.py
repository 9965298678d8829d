"""A store, open for writing: transactions, new records, and the one commit point.

Locks nest in this order, and nobody waits under the last:

    reclaiming      one compaction at a time
    checkpointing   writing index.db or an image, and removing packs
    (a round of parity, for one pack; it takes none of the next three)
    committing      one commit at a time
    (the barrier, and whatever its owner holds while it flushes)
    appending       from appending a record until it is in the index, so that no commit takes its pack for dead
    (the appender's syncs; then the mutexes of index.db and of the folder of packs)
    lock            the index and the vfs's memory; inside it only the mutex of a chunk cache
"""

import errno
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from itertools import repeat
from typing import NamedTuple

from ..crypto.password import Password
from ..errors import StoreError
from ..host.disk import Disk
from ..host.space import is_full
from ..index.database import FORMAT_VERSION
from ..index.manifest import Position
from ..index.rows import State
from ..index.sorted_map import FrozenRun
from ..index.tables import Changes, changes_as_pieces
from .format.appender import OpenPack, Unsynced
from .format.commits import entry_records, image_records
from .format.header import COMMIT, Header
from .format.packs import JOURNAL, Found
from .owned import OwnedStore
from .store import DEFAULT_CACHE

_BULK = 4 << 20
_CHECKPOINT_MEMORY = 40 << 20
_MAX_UNSAVED_MEMORY = 60 << 20
_CHECKPOINT_COMMITS = 2000
_LASTING_SECONDS = 3.0


class _Cut(NamedTuple):
    """The index at one moment, for a commit."""

    state: State
    edits: int
    written: int
    changes: Changes | None  # None if no commit is needed
    frozen: list[list[FrozenRun]] | None


Acquire = Callable[["threading.Lock"], None]


def _acquire(lock: "threading.Lock") -> None:
    lock.acquire()


class WritableStore(OwnedStore):
    """Changes live in memory until `commit`; closing without one discards them."""

    def __init__(
        self,
        path: str,
        cache_limit: int = DEFAULT_CACHE,
        *,
        create: bool = False,
        program: str = "python",
        disk: Disk | None = None,
        created_at: int | None = None,
        password: Password | None = None,
        parity: int | None = None,
    ) -> None:
        """`parity` is a percent. Without it, a new store gets the default, and any other keeps its own."""
        self.reclaiming = threading.RLock()
        self.checkpointing = threading.RLock()
        self.committing = threading.Lock()
        # Whoever buffers writes sets this. Inside it, all of them must be in the index, and no new one is taken.
        self.barrier: Callable[[], AbstractContextManager[None]] = nullcontext
        self.closing = False  # no new record follows, and commits say so
        self.stuck_packs: dict[int, float] = {}  # when compaction last failed to empty each
        self.written = 0  # bytes, which whoever buffers writes counts here, under the lock
        self._cuts = self._durable_cuts = self._durable_written = 0
        self._failing_since: float | None = None
        super().__init__(
            path,
            cache_limit,
            create=create,
            parity=parity,
            program=program,
            disk=disk,
            created_at=created_at,
            password=password,
        )

    @property
    def failed(self) -> bool:
        """A sync failed: nothing is written, or acknowledged, until the store is reopened."""
        return self.appender.failed

    @property
    def unsaved_bytes(self) -> int:
        """Written since the last commit that is durable."""
        return self.written - self._durable_written

    @property
    def is_saved(self) -> bool:
        """Whether every change so far is durable, so that a commit would find nothing to do or to report."""
        return not (
            self._is_unsaved()
            or self._owes_commit
            or self._failing_since
            or self.committing.locked()
            or self.writer_lock.synced < self.state.sequence
            or self.index.changed
            or self.appender.failed
            or self.folder.is_deleted
        )

    @property
    def wants_checkpoint(self) -> bool:
        return (
            self.index.unsaved_memory > _CHECKPOINT_MEMORY
            or self.state.sequence - self.index.saved_state.sequence > _CHECKPOINT_COMMITS
        )

    @property
    def is_behind(self) -> bool:
        """Whether the store should take nothing more before `catch_up` has worked."""
        return self.index.unsaved_memory > _MAX_UNSAVED_MEMORY or (
            (since := self._failing_since) is not None and time.monotonic() - since > _LASTING_SECONDS
        )

    def catch_up(self) -> None:
        if self.is_behind:
            self.commit(checkpoint=self.index.unsaved_memory > _MAX_UNSAVED_MEMORY)

    def require_healthy(self) -> None:
        if self.appender.failed:
            self.appender.require_healthy()

    @contextmanager
    def adding(
        self,
        lane: int,
        records: Sequence[tuple[Header, bytes]],
        signatures: Iterable[bytes] = (),
        *,
        urgent: bool = False,
    ) -> Iterator[list[Found]]:
        """Append new records, which transactions can make chunks of inside this block. The others are dead space."""
        offered = self.editor.ledger.offered
        with self.copying(lane, records, urgent=urgent) as places:
            try:
                for found, signature in zip(places, signatures or repeat(b""), strict=False):
                    offered[found.header.id] = found, signature
                yield places
            finally:
                for found in places:
                    offered.pop(found.header.id, None)

    @contextmanager
    def copying(
        self, lane: int, records: Sequence[tuple[Header, bytes]], *, urgent: bool = False
    ) -> Iterator[list[Found]]:
        """Append records, to which transactions can move ids inside this block. `urgent` ones may take the reserve."""
        append = partial(self.appender.append, lane, records)
        with self.appending:
            yield self.space.with_reserve(append) if urgent else append()

    @contextmanager
    def at_rest(self) -> Iterator[None]:
        """Inside this, every write so far is in the index, and no new one is taken."""
        self.require_healthy()
        with self.committing, self.barrier():
            yield

    def commit(self, *, checkpoint: bool = False, image: bool = False, acquire: Acquire = _acquire) -> None:
        """Make every change so far durable, or raise and keep them for the next try.

        The order, and why it is safe:
        1. Take the changes at one moment, with no write half done. They name only records already appended.
        2. Sync every other pack, so that a commit on the disk implies its data there.
        3. Append the commit to the journal and sync that. Drafts in the same pack share this sync: replay checks
           them before it trusts the newest commit.
        4. Note in the lock file that it is synced, so that a later flaw in it cannot pass for a torn tail.
        5. If asked or due, copy the tree into a new pack (the image), then save the index (the checkpoint).
           Both only repeat what the journal says, so failing here loses nothing, and other commits need not wait.

        `acquire` is how to wait for a commit that is under way.
        """
        if image:  # each try needs a new pack, and so a new commit to follow
            self._with_reserve(partial(self._commit_and_save, True, True, acquire))
        else:
            self._commit_and_save(checkpoint, False, acquire)

    def _commit_and_save(self, wanted: bool, image: bool, acquire: Acquire) -> None:
        saves = (wanted or self.wants_checkpoint) and self.checkpointing.acquire(blocking=wanted)
        try:
            cuts_before = self._cuts
            acquire(self.committing)
            try:
                if self._durable_cuts > cuts_before and not (saves or self.closing):
                    return  # someone else's commit has covered ours
                frozen = self._commit(saves)
                state, position = self.state, self.position
                pack = self._start_image() if image else None
            finally:
                self.committing.release()
            if frozen is not None:
                with suppress(*() if wanted else (OSError, StoreError)):
                    self._save(frozen, state, position, pack)
        finally:
            if saves:
                self.checkpointing.release()

    def finish(self) -> None:
        """Commit, and mark the store as closed in order. Raises only if changes could not be saved."""
        self.closing = True
        self.commit()
        if not self.has_checkpoint:
            with suppress(OSError, StoreError):
                self.commit(checkpoint=True)
        self.signature.at_the_end()
        with self.protection.in_passing():
            self.protection.cover_packs()
        with self.protection.in_passing():
            self.protection.cover_index()

    @contextmanager
    def without_readers(self) -> Iterator[bool]:
        """Yields whether there are none, and then keeps new ones waiting."""
        with self.checkpointing, self._readers.alone() as alone:
            yield alone

    @property
    def has_readers(self) -> bool:
        with self.without_readers() as alone:
            return not alone

    def remove_packs(self, numbers: Sequence[int]) -> None:
        """Call `without_readers`. A sidecar that outlived its pack would hold deleted data, and tell of a loss."""
        with self.parity.mutex:
            self.parity.discard_for_good(numbers)
            for number in numbers:
                self.backend.remove(number)
                self.packs.forget(number)

    def _commit(self, freeze: bool) -> list[list[FrozenRun]] | None:
        try:
            self.require_healthy()
            if self.folder.is_deleted:
                raise OSError(errno.EIO, "the store has been deleted", self._given_path)
            with self.appending:
                work = self.appender.unsynced()
            # Writers wait while the barrier is up, so the bulk goes first.
            if work:
                self.appender.sync([each for each in work if each.size - each.pack.synced > _BULK])
            with self.barrier(), self.appending:
                cut, work = self._with_reserve(lambda: self._append_commit(freeze))
            self.appender.sync(work)
        except Exception:
            self._failing_since = self._failing_since or time.monotonic()
            raise
        self._durable_cuts, self._durable_edits, self._failing_since = self._cuts, cut.edits, None
        self._durable_written = cut.written
        if work or self.writer_lock.says_unsaved:
            self.writer_lock.note(self._is_unsaved, self.state.sequence)
            self.protection.note_save()
        return cut.frozen

    def _append_commit(self, freeze: bool) -> tuple[_Cut, list[Unsynced]]:
        cut = self.view(self._cut, freeze)
        if cut.changes is None:
            # An interrupt may have come between the last commit and its sync.
            return cut, self.appender.unsynced() if self.writer_lock.synced < self.state.sequence else []
        try:
            self.signature.before_commit()
            journal = self.appender.current(JOURNAL)
            is_in_doubt = self.writer_lock.synced < self.state.sequence
            self.appender.sync(self.appender.unsynced(but=None if is_in_doubt else journal))
            state = State(*cut.state[:3], self.appender.next_pack, *cut.state[4:])
            if self.appender.version >= FORMAT_VERSION and self.state.link != journal.salt:
                state = state._replace(link=self.state.link)
            self.appender.append(JOURNAL, entry_records(COMMIT, state, changes_as_pieces(cut.changes)))
        except BaseException:
            self.view(self.index.restore_changes, cut.changes)
            raise
        self.state, self.position = state._replace(link=journal.salt), Position(journal.number, journal.size)
        self._owes_commit = False
        return cut, [Unsynced(journal, journal.size)]

    def _cut(self, freeze: bool) -> _Cut:
        self._cuts += 1
        state = State(
            *(self.state.sequence + 1, self.tree.next_inode, self.records.next_id),
            *(0, self.index.saved_state.image_pack, int(self.closing)),
        )
        frozen = self.index.freeze() if freeze else None
        needed = (
            self.index.changed
            or self._owes_commit
            or (self.closing and not self.state.closed)
            or state.image_pack
            != self.state.image_pack  # or the last commit would name an image that is to go
        )
        changes = self.index.take_changes() if needed else None
        return _Cut(state, self.editor.edits, self.written, changes, frozen)

    def _start_image(self) -> OpenPack:
        with self.appending:
            return self.appender.start_image()

    def _save(
        self, frozen: list[list[FrozenRun]], state: State, position: Position, pack: OpenPack | None
    ) -> None:
        state = state._replace(image_pack=self.index.saved_state.image_pack)
        if self.appender.version < FORMAT_VERSION or (
            pack and self.signature.is_repeatable
        ):  # a salt is random
            state = state._replace(link=0)
        may_be_named = False
        try:
            checkpoint = self.index.prepare(frozen)
            if pack:
                state = state._replace(next_pack=pack.number + 1, image_pack=pack.number)
                position = Position(pack.number + 1, 0)
                self.appender.write_image(pack, image_records(state, self.index, checkpoint))
            if state.closed:  # first, so that `check` can tell a sidecar that is lost from one never made
                with self.protection.in_passing():
                    self.protection.cover_packs(image_pack=state.image_pack)
                if not self.protection.is_complete:
                    self.writer_lock.sync_note()
            may_be_named = True
            with self._readers.alone() as alone:
                self._with_reserve(
                    partial(self.index.save, checkpoint, state, position, has_readers=not alone)
                )
        except (OSError, StoreError) as error:
            # Only a full disk shows for sure that the checkpoint was not written.
            if pack and (not may_be_named or (isinstance(error, OSError) and is_full(error))):
                self.parity.discard_for_good([pack.number])
                with self._readers.alone() as alone, self.appending:
                    if alone:
                        self.appender.drop_image(pack, self.state.next_pack)
            raise
        self.view(self.index.mark_saved, checkpoint)
        self.protection.note_save()
        if pack:
            with self.committing:
                if self.state.sequence == state.sequence:
                    self.state, self.position = state, position
