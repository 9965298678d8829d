"""A store, open for writing: the one commit point."""

import errno
import os
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial

from ..errors import DamagedError, StoreError
from ..host.disk import Disk
from ..host.locks import ReaderLock, WriterLock
from ..host.space import LEAST_AT_REST, Space, is_full
from ..index.manifest import Position
from ..index.rows import MAX_NUMBER, STRAY, State
from ..index.sorted_map import FrozenRun
from ..index.tables import Checkpoint, changes_as_pieces
from . import layout
from .format.appender import Appender, Unsynced
from .format.commits import entry_records
from .format.header import COMMIT, IMAGE, MAX_HEADER, Header, unpack_header
from .format.packs import JOURNAL, PACK_HEADER_SIZE, PACKS, Found, PackFile, seed_for
from .hints import Hints
from .store import DEFAULT_CACHE, Store

_IDS_PER_PACK = 1 << 22  # more than one can hold
_BULK = 4 << 20
_MAX_UNSAVED_ROWS = 150_000
_MAX_UNSAVED_COMMITS = 2000


class WritableStore(Store):
    """Changes live in memory until `commit`; closing without one discards them.

    Locks nest in this order: `compacting`, `committing`, `appending`, `lock`. Hold `appending` from appending
    a record until it is in the index, so that no commit takes its pack for dead.
    """

    def __init__(
        self,
        path: str,
        cache_limit: int = DEFAULT_CACHE,
        *,
        create: bool = False,
        program: str = "python",
        disk: Disk | None = None,
    ) -> None:
        self.disk = disk or Disk()
        self.compacting = threading.RLock()
        self.committing = threading.RLock()
        self.appending = threading.RLock()
        # Whoever buffers writes sets this. Inside it, all of them must be in the index, and no new one is taken.
        self.barrier: Callable[[], AbstractContextManager[None]] = nullcontext
        self.failed = False  # a sync failed: nothing is written, or acknowledged, until the store is reopened
        self.closing = False  # no new record follows, and commits say so
        self._owes_commit = False  # even if nothing has changed
        self._create = create
        self._program = program
        super().__init__(path, cache_limit)

    @property
    def has_checkpoint(self) -> bool:
        """Whether index.db holds the last commit."""
        return self.index.saved_state.sequence == self.state.sequence

    def append(self, lane: int, records: Sequence[tuple[Header, bytes]]) -> list[Found]:
        """Call under `appending`."""
        self.require_healthy()
        return self.appender.append(lane, records)

    def require_healthy(self) -> None:
        if self.failed:
            raise OSError(
                errno.EIO, "the disk failed to sync, so nothing more is written; open it again", self.path
            )

    def commit(self, *, checkpoint: bool = False, image: bool = False) -> None:
        """Make every change so far durable, or raise and keep them for the next try.

        The order, and why it is safe:
        1. Take the changes at one moment, with no write half done. They name only records already appended.
        2. Sync every other pack, so that a commit on the disk implies its data there.
        3. Append the commit to the journal and sync that. Drafts in the same pack share this sync: replay checks
           them before it trusts the newest commit.
        4. If asked or due, copy the tree into a new pack (the image), then save the index (the checkpoint).
           Both only repeat what the journal says, so failing here loses nothing.
        """
        with self.committing:
            self.require_healthy()
            if self.folder.is_deleted:
                raise OSError(errno.EIO, "the store has been deleted", self._given_path)
            wanted = checkpoint or image
            due = (
                self.index.unsaved_rows > _MAX_UNSAVED_ROWS
                or self.state.sequence - self.index.saved_state.sequence > _MAX_UNSAVED_COMMITS
            )
            with self.appending:
                work = self.appender.unsynced()
            # Writers wait while the barrier is up, so the bulk goes first.
            self._sync([each for each in work if each.size - each.pack.synced > _BULK])
            with self.barrier(), self.appending:
                frozen, work = self._with_reserve(partial(self._append_commit, wanted or due))
            self._sync(work)
            with self.lock:
                if not self.index.inodes.changes:
                    self.writer_lock.mark_unsaved(False)
            if frozen is None:
                return
            try:
                self._save(frozen, image)
            except (OSError, StoreError):
                if wanted:
                    raise

    def dead_packs(self) -> list[int]:
        """Packs that hold nothing that the index needs now. Call under `appending` and `lock`."""
        image = self.index.saved_state.image_pack
        in_use = {number for number, _ in self.index.packs.items()} | self.appender.open_numbers
        dead = [number for number in self.packs.numbers() if number not in in_use]
        return [number for number in dead if number < image or not self.is_journal(number)]

    def is_journal(self, number: int) -> bool:
        try:
            with self.appending:  # a pack that is opened before it has its header would stay unreadable
                return self.packs[number].lane in (JOURNAL, 0)
        except DamagedError:
            return True

    def remove_dead_packs(self) -> None:
        """Commit, and remove the packs that this leaves unneeded. Beside a reader, they wait for another day."""
        with self.committing:
            self.require_healthy()
            with self.appending:
                work = self.appender.unsynced()
            self._sync(work)  # which closes those that are full
            with self.appending, self.lock:
                dead = self.dead_packs()  # nothing is ever appended to them again, so they stay dead
            self.commit()
            with self._readers.alone() as alone:
                for number in dead if alone else ():
                    self._remove_pack(number)

    def finish(self) -> None:
        """Commit, and mark the store as closed in order. Raises only if changes could not be saved."""
        self.closing = True
        self.commit()
        if not self.has_checkpoint:
            with suppress(OSError, StoreError):
                self.commit(checkpoint=True)

    def _remove_pack(self, number: int) -> None:
        self.packs.forget(number)
        self.disk.remove(self.packs.path(number))

    def _append_commit(self, freeze: bool) -> tuple[list[list[FrozenRun]] | None, list[Unsynced]]:
        with self.lock:
            needed = self.index.changed or self._owes_commit or (self.closing and not self.state.closed)
            frozen = self.index.freeze() if freeze else None
            if not needed:
                return frozen, []
            changes = self.index.take_changes()
            counters = self.state.sequence + 1, self.tree.next_inode, self.records.next_id
        try:
            journal = self.appender.current(JOURNAL)
            self._sync(self.appender.unsynced(but=journal))
            state = State(
                *counters, self.appender.next_pack, self.index.saved_state.image_pack, int(self.closing)
            )
            self.appender.append(JOURNAL, entry_records(COMMIT, state, changes_as_pieces(changes)))
        except BaseException:
            with self.lock:
                self.index.restore_changes(changes)
            raise
        self.state, self.position = state, Position(journal.number, journal.size)
        self._owes_commit = False
        return frozen, [Unsynced(journal, journal.size)]

    def _sync(self, work: list[Unsynced]) -> None:
        try:
            self.appender.sync(work)
        except OSError:
            # The kernel reports a failed write-back once and may drop the pages; a second sync would "succeed".
            self.failed = True
            with self.appending:
                self.appender.cut_back()
            self.require_healthy()
        with self.appending:
            self.appender.close_synced()

    def _save(self, frozen: list[list[FrozenRun]], image: bool) -> None:
        checkpoint = self.index.prepare(frozen)
        state = self.state._replace(image_pack=self.index.saved_state.image_pack)
        position = self.position
        if image:
            state = self._with_reserve(partial(self._append_image, checkpoint))
            position = Position(state.image_pack + 1, 0)
        with self._readers.alone() as alone:
            try:
                self._with_reserve(
                    partial(self.index.save, checkpoint, state, position, has_readers=not alone)
                )
            except OSError as error:
                # After any other failure the index may name the image. This one needs its room back.
                if image and alone and is_full(error):
                    self._remove_pack(state.image_pack)
                raise
        if image:
            self.state, self.position = state, position
        with self.lock:
            self.index.mark_saved(checkpoint)

    def _append_image(self, checkpoint: Checkpoint) -> State:
        """An image has a pack to itself: every commit before it lies in a lower one, every later in a higher."""
        pieces = list(self.index.tree_pieces(checkpoint))
        with self.appending:
            self.appender.end_lane(JOURNAL)
            try:
                pack = self.appender.current(JOURNAL, salted=False)
                state = self.state._replace(next_pack=pack.number + 1, image_pack=pack.number)
                self.appender.append(JOURNAL, entry_records(IMAGE, state, pieces))
            finally:
                self.appender.end_lane(JOURNAL)
            work = self.appender.unsynced()
        self._sync(work)
        return state

    def _claim(self) -> None:
        creating = self._create and layout.is_vacant(self.path)
        if creating:
            layout.make_folder(self.path)
        else:
            layout.require_store(self.path, may_create=self._create)
        self.writer_lock = WriterLock(self.path, self._program)
        self._resources.callback(self.writer_lock.close)
        if creating and layout.is_vacant(self.path):
            layout.create(self.path, self.disk)
        self._readers = ReaderLock(os.path.join(self.path, PACKS))
        self._resources.callback(self._readers.close)

    def _prepare(self) -> None:
        self.space = Space(self.folder, self.writer_lock)
        self._with_reserve = partial(self.space.with_reserve, commits=True)
        self._resources.callback(lambda: self.space.close(self._room_to_delete()))
        # Every change that a user makes touches an inode.
        self.index.inodes.on_first_change = partial(self.writer_lock.mark_unsaved, True)
        self.hints = Hints(self.index, self.lock)
        numbers = self.packs.numbers()
        next_pack = max(self.state.next_pack, max(numbers, default=0) + 1)
        self.appender = Appender(self.packs, self.disk, next_pack, self.space.pack_limit)
        self._resources.callback(self.appender.close)
        self._sync_inheritance()
        newer = [number for number in numbers if number >= self.state.next_pack]
        # A commit that a failed sync took back could return after a power cut, until ours takes its number.
        self._owes_commit = bool(newer) or not self.state.closed
        if self._owes_commit:
            # Records that no commit names may carry any id below this.
            self.records.next_id = max(self.records.next_id, next_pack * _IDS_PER_PACK)
        if max(self.records.next_id, self.tree.next_inode, next_pack) > MAX_NUMBER // 2:
            raise StoreError(
                f"{self.path}: its packs, records or inodes are numbered too high to add more; "
                "copy its files into a new store"
            )
        if not self._are_leftovers(newer):
            for number in newer:
                self.index.packs.put(number, STRAY)

    def _sync_inheritance(self) -> None:
        """The last writer may have died just before a sync, and we are about to build on what it wrote."""
        if not self.has_checkpoint:
            self.disk.sync(self.packs[self.position.pack].fileno())
        self.disk.sync_folder(self.path)  # the index's name, and the removal of its rollback journal
        if not self.state.sequence:
            layout.sync_name(self.path, self.disk)

    def _room_to_delete(self) -> int:
        """A commit of deletions holds little but names. Freeing drafts also takes an image and a checkpoint.

        This counts against the store's size, so the full amount is kept only where it is likely to be needed.
        """
        with self.lock:
            has_drafts = self.index.unsettled.estimate_length()
        with suppress(OSError):
            if has_drafts or self.space.free() < 4 * self.space.reserve_size:
                return LEAST_AT_REST + 3 * self.index.saved_bytes
        return max(LEAST_AT_REST, self.index.saved_bytes // 4)

    def _are_leftovers(self, newer: list[int]) -> bool:
        """Whether packs newer than the last commit are just what a crash leaves: ours, and none of them missing."""
        if newer != list(range(self.state.next_pack, self.state.next_pack + len(newer))):
            return False
        try:
            return all(_is_ours(self.packs[number]) for number in newer)
        except DamagedError:
            return False


def _is_ours(pack: PackFile) -> bool:
    """A power cut can tear any record, but not the header before them, nor give one another pack's checksum."""
    if not pack.lane:
        return pack.size <= PACK_HEADER_SIZE
    start = pack.read(PACK_HEADER_SIZE, MAX_HEADER)
    try:
        return unpack_header(start)[2] == seed_for(pack.number, PACK_HEADER_SIZE, pack.salt)
    except DamagedError:
        return True
