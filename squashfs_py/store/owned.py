"""A store in the hands of its one writer: taking it over from the last, and leaving it for the next."""

import os
from contextlib import suppress
from functools import partial

from ..crypto.keyring import new_keyring
from ..crypto.password import Password
from ..errors import DamagedError, StoreError
from ..host.disk import Disk
from ..host.locks import ReaderLock, WriterLock
from ..host.pack_folder import PACKS
from ..host.parity.percent import DEFAULT_PERCENT
from ..host.space import LEAST_AT_REST, Space
from ..index.database import FORMAT_VERSION
from ..index.features import DENSE, PARITY
from ..index.rows import MAX_NUMBER
from . import layout
from .editor import Editor
from .format.appender import Appender
from .key_files import KeyFiles, foreign_key
from .protection import Protection
from .signature import Signature
from .store import Store
from .takeover import Crash, packs_to_keep, require_own_index
from .transaction import Transaction

IDS_PER_PACK = 1 << 22  # more than one can hold


class OwnedStore(Store):
    """All that `WritableStore` writes with. It saves nothing by itself."""

    _may_be_volume = False

    def __init__(
        self,
        path: str,
        cache_limit: int,
        *,
        create: bool,
        program: str,
        disk: Disk | None,
        created_at: int | None,
        parity: int | None,
        password: Password | None,
    ) -> None:
        self._owes_commit = False  # even if nothing has changed
        self._durable_edits = 0
        self._create = create
        self._created_at = created_at  # the time of a new store's root, if not now
        self._program = program
        self._wanted_parity = parity
        super().__init__(path, cache_limit, disk=disk, password=password)

    @property
    def has_checkpoint(self) -> bool:
        """Whether index.db holds the last commit."""
        return self.index.saved_state.sequence == self.state.sequence

    def use_feature(self, feature: bytes) -> None:
        """Before writing what format 1 lacks. Call without the store's lock."""
        if not self.has_feature(feature):
            self._upgrade()
            for each in feature, DENSE:
                self.change(Transaction.list_feature, each)

    def set_parity(self, percent: int) -> None:
        """Later rounds of `protection` act on it."""
        if percent != (self.parity_percent or 0):
            self.use_feature(PARITY)
            self.change(Transaction.list_feature, PARITY, percent)

    def _upgrade(self) -> None:
        with self.appending:
            self.appender.require_healthy()
            if self.index.database.version < FORMAT_VERSION:
                self._with_reserve(self.index.database.upgrade)
            self.appender.upgrade()

    def _is_unsaved(self) -> bool:
        return self.editor.edits != self._durable_edits

    def _note_change(self) -> None:
        if not self.writer_lock.says_unsaved and self._is_unsaved():
            self.writer_lock.note(self._is_unsaved)

    def _claim(self, password: Password) -> int:
        creating = self._create and layout.is_vacant(self.path)
        key_files, keys = KeyFiles(self.path, self.disk), None
        if creating:
            keys = new_keyring(password, self.path) if password.wants_encryption else None
            layout.make_folder(self.path)
        else:
            layout.require_store(self.path, may_create=self._create)
            self.key = key_files.unlock(password)
        self.writer_lock = WriterLock(self.path, self._program)
        self._resources.callback(self.writer_lock.close)
        if creating and layout.is_vacant(self.path):
            self.writer_lock.start_anew()
            percent = DEFAULT_PERCENT if self._wanted_parity is None else self._wanted_parity
            layout.create(self.path, self.disk, self._created_at, keys, percent)
            self.key = keys[0] if keys else None
        elif creating:  # someone else was quicker
            self.key = key_files.unlock(password)
        self._readers = ReaderLock(os.path.join(self.path, PACKS))
        self._resources.callback(self._readers.close)
        return self.writer_lock.synced

    def _prepare(self) -> None:
        if self.packs.are_foreign():
            raise foreign_key(self.path)
        if self.flaw:
            raise DamagedError(self.flaw)
        require_own_index(self)
        self.signature = Signature(self, is_packing=self._program == "sqpack")
        self.editor = Editor(
            self.index,
            self.tree,
            self.records,
            self.decoder.cache,
            self._note_change,
            self.snapshots,
            lambda: self.space.room_for_moving(),
        )
        self.change, self.hints = self.editor.change, self.editor.hints
        numbers = self.packs.numbers()
        next_pack = max(self.state.next_pack, max(numbers, default=0) + 1)
        # A commit that a failed sync took back could return after a power cut, until ours takes its number.
        self._owes_commit = next_pack > self.state.next_pack or not self.state.closed
        self.crash = Crash(set(numbers) if self._owes_commit else set(), self.records.next_id)
        if self._owes_commit:
            # Records that no commit names may carry any id below this.
            self.records.next_id = max(self.records.next_id, next_pack * IDS_PER_PACK)
        if max(self.records.next_id, self.tree.next_inode, next_pack) > MAX_NUMBER // 2:
            raise StoreError(
                f"{self.path}: its packs, records or inodes are numbered too high to add more; "
                "copy its files into a new store"
            )
        is_noted = 0 < self.writer_lock.synced == self.state.sequence
        self._sync_inheritance()
        self.space = Space(self.folder, self.writer_lock)
        self._with_reserve = partial(self.space.with_reserve, commits=True)
        self.appender = Appender(
            self.backend,
            next_pack,
            self.space.pack_limit,
            self.packs.forget,
            self.index.database.version,
            self.key,
        )
        self.appending = self.appender.appending
        self.protection = Protection(self, self.appender, self.space, self.crash.packs)
        self._resources.callback(self._leave)
        if self.index.features.page():  # index.db may be a copy from before the first
            self._upgrade()
        for number in packs_to_keep(self.packs, numbers, self.state, self.position, is_noted):
            self.change(Transaction.set_aside, number)
        if self.key:  # they would pass for dead, and may be all that is left of another store
            listed = {number for number, _ in self.index.packs.items()}
            for number in filter(self.packs.is_foreign, set(numbers) - listed):
                self.change(Transaction.set_aside, number)
        if self._wanted_parity is not None:
            self.set_parity(self._wanted_parity)
        if self.key:
            with suppress(OSError, StoreError):  # a full disk must not keep us from making room
                KeyFiles(self.path, self.disk).mend(self.key)

    def _sync_inheritance(self) -> None:
        """The last writer may have died just before a sync, and we are about to build on what it wrote."""
        if not self.has_checkpoint:
            self.backend.sync(self.position.pack)
        self.disk.sync_folder(self.path)  # the index's name, and the removal of its rollback journal
        if not self.state.sequence:
            layout.sync_name(self.path, self.disk)
        self.writer_lock.note(self._is_unsaved, self.state.sequence)

    def _leave(self) -> None:
        """A commit of deletions holds little but names. Freeing drafts also takes an image and a checkpoint.

        The room kept for that counts against the store's size, so it is kept in full only where it is likely needed.
        """
        if self.has_checkpoint and not self.writer_lock.says_unsaved and self.protection.is_complete:
            self.writer_lock.clear()
        room = max(LEAST_AT_REST, self.index.saved_bytes // 4)
        with suppress(OSError):
            if self.index.unsettled.estimate_length() or self.space.free() < 4 * self.space.reserve_size:
                room = LEAST_AT_REST + 3 * self.index.saved_bytes
        self.space.close(room)
