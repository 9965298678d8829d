"""Adding and removing the passwords of an encrypted store, mounted or not. Only its key files change."""

from collections.abc import Callable
from contextlib import closing

from ..crypto.keyring import Keyring, Slot
from ..crypto.password import Password
from ..errors import PasswordError, StoreError
from ..host.disk import Disk
from ..host.parity.findings import Findings
from ..store import layout
from ..store.key_files import KeyFiles, not_encrypted
from ..store.media import is_volume, refuse_writing, writing_to
from ..store.remote.volume import Volume


class Passwords:
    def __init__(self, path: str, password: Password, disk: Disk | None = None) -> None:
        self._path = path
        self._files = KeyFiles(path, disk)
        if is_volume(path):
            with closing(Volume(path, disk or Disk(), 0, Findings(path))) as volume:
                if (ring := volume.keyring) is None:
                    raise not_encrypted(path, None)
        else:
            layout.require_store(path)
            ring = self._files.read()
        self._key, self.current = ring.unlock(password, path)
        self.slots = ring.slots

    def add(self, new: Password) -> Slot:
        new.read(self._path, is_new=True)
        self._edit(lambda ring: self._with(ring, new))
        return self.slots[-1]

    def change(self, new: Password) -> Slot:
        """In one step, so that after a power cut either the old password works or the new one."""
        new.read(self._path, is_new=True)
        self._edit(lambda ring: self._with(ring.without_slot(self.current), new))
        return self.slots[-1]

    def remove(self, name: str | None) -> Slot:
        named = (slot for slot in self.slots if name is not None and slot.name == name.strip().lower())
        if (slot := self.current if name is None else next(named, None)) is None:
            raise StoreError(f"{self._path}: no password has that id; `sqstore key list` shows them")

        def without(ring: Keyring) -> Keyring:
            if ring.slots == (slot,):
                raise StoreError(f"{self._path}: that is its only password; use `sqstore key change`")
            return ring.without_slot(slot)

        self._edit(without)
        return slot

    def _with(self, ring: Keyring, new: Password) -> Keyring:
        if found := ring.find(new, self._path):  # or removing it once would leave it working
            raise StoreError(f"{self._path}: has that password already, with the id {found[1].name}")
        if ring.is_full:
            raise StoreError(
                f"{self._path}: has {len(ring.slots)} passwords and takes no more; remove one first"
            )
        ring = ring.with_slot(self._key, new)
        new.forget_stretched()  # one wrong bit in Argon2id's memory, and nobody could ever open that slot
        found = ring._replace(slots=ring.slots[-1:]).find(new, self._path)
        if not found or found[0].secret != self._key.secret:
            raise StoreError(
                f"{self._path}: the new password fails its test, so nothing was changed; check this machine's memory"
            )
        return ring

    def _edit(self, edit: Callable[[Keyring], Keyring]) -> None:
        refuse_writing(self._path)
        with writing_to(self._path), self._files.locked():
            ring = self._files.read()
            if self.current not in ring.slots:
                raise PasswordError(f"{self._path}: that password has just been removed")
            if not (ring := edit(ring)).reads_back:
                raise StoreError(
                    f"{self._path}: its key files take no more changes; put back both from a backup of the store"
                )
            try:
                self._files.write(ring)
            except OSError as error:
                if self._files.read() != ring:
                    raise
                cause = "the change counts, but is not safely in both key files; keep both passwords, and run"
                raise OSError(
                    error.errno, f"{error.strerror}; {cause} `sqstore repair`", self._path
                ) from None
            self.slots = ring.slots
