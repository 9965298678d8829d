"""A local folder as the `Destination`."""

import os
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress

from ...crypto.keyring import Keyring
from ...crypto.password import Password
from ...errors import PasswordError, StoreError
from ...host.backend import Backend
from ...host.disk import Disk, Folder
from ...host.locks import ReaderLock, WriterLock
from ...host.objects import LocalFiles
from ...host.pack_folder import PACKS, PackFolder
from ...host.parity.files import SUFFIX
from ...host.parity.findings import Findings, log_as_warning
from ...host.parity.healing import pack_object
from ...host.space import Space
from ...index.database import MANIFEST, Database, Runs
from ...store import key_files, layout
from ...store.identity import PENDING, remove_others
from ...store.parity import Parity
from ...store.store import Store
from .destination import Setup

_CACHE = 64 << 20
_MAX_WAITING = 8 << 20  # bytes of runs. Less than that shares the checkpoint's transaction.


class FolderDestination:
    """A first copy builds its index under another name, so the folder is no store until that is renamed."""

    is_near = True
    is_rewritten = False

    def __init__(self, path: str, disk: Disk | None = None) -> None:
        self.sent = 0
        self._path = path
        self._disk = disk or Disk()
        self._held: Store | None = None
        self._waiting: list[tuple[int, bytes]] = []
        self._lineage = ""  # the name of the file that counts, or will
        if self._is_new():
            layout.make_folder(path)
        elif not os.path.isdir(os.path.join(path, PACKS)):
            raise StoreError(f"{path}: is neither empty nor a store; name a new folder, or an earlier copy")
        with ExitStack() as self._resources:
            self._folder = self._resources.enter_context(closing(Folder(path)))
            self._lock = self._resources.enter_context(closing(WriterLock(path, "sqstore copy")))
            self._space = Space(self._folder, self._lock)
            self._resources.callback(self._leave)
            self._is_first = self._is_new()  # another copy may have ended meanwhile
            self.pack_limit = self._space.pack_limit
            opened = self._resources.pop_all()
        self._resources = opened

    def keyring(self) -> Keyring | None:
        if not key_files.is_encrypted(self._path):
            return None
        with suppress(*[PasswordError] * self._is_first):  # cut off as it wrote them
            return key_files.KeyFiles(self._path, self._disk).read()
        return None

    def held(self, password: Password) -> Store | None:
        if not self._is_first:
            self._held = self._resources.enter_context(
                Store(self._path, _CACHE, disk=self._disk, password=password)
            )
        return self._held

    def begin(self, setup: Setup) -> Backend:
        self._percent = setup.percent
        self._packs = self._resources.enter_context(closing(PackFolder(self._folder, self._disk)))
        self._files = LocalFiles(self._folder, self._disk)
        findings = Findings(self._path, log_as_warning)
        self._parity = Parity(self._files, self._packs, findings, setup.key)
        self._database = self._take_over(self._held, setup) if self._held else self._start(setup)
        self._inherited = set(self._packs.numbers())
        self._readers = self._resources.enter_context(closing(ReaderLock(self._packs.folder)))
        return self._packs

    def make_room(self, useless: dict[int, int]) -> None:
        """They keep their names, since a reader may be listing them, and a writer would take a gap for a loss."""
        if useless:
            self._parity.discard_for_good(useless)
        for number, size in useless.items():
            with open(self._disk.open_to_mend(self._packs.path(number)), "wb", 0) as file:
                status = os.fstat(file.fileno())
                if status.st_size > size and status.st_nlink == 1:  # or else it is someone's backup too
                    self._disk.truncate(file.fileno(), size)

    def put_runs(self, runs: Sequence[tuple[int, bytes]]) -> None:
        self._waiting += runs
        self.sent += sum(len(run) for _, run in runs)
        if sum(len(run) for _, run in self._waiting) > _MAX_WAITING:
            self._database.write(self._waiting, ())
            self._waiting = []

    def put_lineage(self, name: str, content: bytes) -> None:
        self._lineage = name + PENDING
        self._files.replace(self._lineage, [content])
        self._files.sync_folder("")
        self.sent += len(content)

    def publish(self, manifest: bytes, runs: set[int], packs: set[int]) -> None:
        self._confirm_lineage()
        self._protect(packs)
        self.sent += len(manifest) + sum(map(self._packs.size, packs - self._inherited))
        self._stop_reading()
        if self._is_first:
            self._remove_all_but(packs)  # a repair could take an earlier try's image for ours
            self._parity.sync()
        with self._readers.alone() as is_alone:
            obsolete = self._database.numbers() - runs - {MANIFEST} if is_alone else ()
            self._database.write([(MANIFEST, manifest), *self._waiting], sorted(obsolete))
        if self._is_first:
            self._database.close()
            self._disk.rename(self._files.path(layout.UNFINISHED_COPY), self._files.path(layout.INDEX))
            self._files.sync_folder("")
        self._finish(packs)

    def keep(self, packs: set[int]) -> None:
        self._protect(packs)
        self._stop_reading()
        self._finish(packs)

    def close(self) -> None:
        self._resources.close()

    def _is_new(self) -> bool:
        return layout.is_vacant(self._path) or layout.is_unfinished_copy(self._path)

    def _start(self, setup: Setup) -> Runs:
        disk, files = self._disk, self._files
        self._lock.start_anew()
        layout.new_index(self._path, disk, version=setup.version, key=setup.key).database.close()
        if files.remove(f"{layout.UNFINISHED_COPY}-journal"):
            files.sync_folder("")
        disk.rename(files.path(layout.NEW_INDEX), files.path(layout.UNFINISHED_COPY))
        files.sync_folder("")
        layout.make_packs_folder(self._path)
        files.sync_folder("")
        layout.sync_name(self._path, disk)
        remove_others(files, "")
        keys, left = key_files.KeyFiles(self._path, disk), self.keyring()
        if (left and left.fingerprint) != (setup.keyring and setup.keyring.fingerprint) or not left:
            if left or setup.keyring:
                self._remove_all_but(set())
                self._parity.sync()
            keys.remove()
        if setup.keyring:
            keys.write(setup.keyring)
        self._parity.sweep(lambda number: False)
        database = Database(files.path(layout.UNFINISHED_COPY), setup.key)
        self._resources.callback(database.close)
        return database

    def _take_over(self, held: Store, setup: Setup) -> Runs:
        """The last writer may have died just before a sync, and we are about to build on what it wrote."""
        if held.state.sequence != held.index.saved_state.sequence:
            self._packs.sync(held.position.pack)
        self._files.sync_folder("")
        identity = held.identity()
        self._lineage = next((name for name in identity.found if name.startswith(identity.lineage.name)), "")
        self._confirm_lineage()
        self._parity.sweep(lambda number: number < held.state.next_pack)
        if setup.keyring:
            keys = key_files.KeyFiles(self._path, self._disk)
            with keys.locked():
                keys.write(setup.keyring)
        database = layout.open_index(self._path, 0, setup.key, self._parity.index).database
        self._resources.callback(database.close)
        database.heal_on_disk()
        if database.version < setup.version:
            database.upgrade()
        return database

    def _confirm_lineage(self) -> None:
        if not self._lineage:
            return
        if self._lineage.endswith(PENDING):
            pending, self._lineage = self._lineage, self._lineage.removesuffix(PENDING)
            self._disk.rename(self._files.path(pending), self._files.path(self._lineage))
            self._files.sync_folder("")
        remove_others(self._files, self._lineage)

    def _protect(self, packs: set[int]) -> None:
        parity, sidecars = self._parity, self._parity.sidecars()
        for number in sorted(packs if self._percent else packs & sidecars):
            if not self._percent:
                damage = parity.heal_on_disk(number)
                if not (damage and damage.lost):
                    parity.discard(number)
            elif not parity.covers(number, size := self._packs.size(number), self._percent):
                if number in self._inherited:
                    parity.sync_pack(number)
                parity.protect(number, size, self._percent)
                self._count_sidecar(pack_object(number))
        parity.sync()

    def _finish(self, packs: set[int]) -> None:
        with self._readers.alone() as is_alone:
            if is_alone:
                self._remove_all_but(packs)
        index = self._parity.index
        if self._percent and index.percent() != self._percent:
            index.protect(self._percent, lambda size: None)
            self._count_sidecar(layout.INDEX)
        elif not self._percent:
            index.discard()
        self._lock.synced = 0  # index.db vouches for the last commit

    def _remove_all_but(self, packs: set[int]) -> None:
        dead = sorted(set(self._packs.numbers()) - packs)
        for number in dead:
            self._parity.discard(number)
        if dead:  # a sidecar that outlived its pack would make that look lost
            self._parity.sync()
        for number in dead:
            self._packs.remove(number)

    def _count_sidecar(self, name: str) -> None:
        with suppress(OSError):
            self.sent += os.lstat(self._files.path(name + SUFFIX)).st_size

    def _stop_reading(self) -> None:
        """Our own reader's lock would keep everything from being removed."""
        if self._held:
            self._held.close()

    def _leave(self) -> None:
        if not self._lock.synced:
            self._lock.clear()
        self._space.close()
