"""The two key files in the folder of an encrypted store."""

import errno
import fcntl
import os
import stat
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from ..crypto.cipher import MasterKey
from ..crypto.keyring import MAX_FILE_SIZE, SECTOR, Keyring, newest
from ..crypto.password import Password
from ..errors import BusyError, DamagedError, PasswordError, UnsupportedError
from ..host.backend import is_bad_medium, pack_name
from ..host.disk import Disk, open_if_regular
from ..host.locks import try_lock
from ..host.pack_folder import PACKS, list_packs
from .format.packs import SEALED_MAGIC

COPIES = "sq.key", "sq.key.spare"
_PASSING = _NEW, _OLD = "sq.key.new", "sq.key.old"  # during a change
NAMES = frozenset({*COPIES, *_PASSING})
_PATIENCE_SECONDS = 10


def is_encrypted(path: str) -> bool:
    """By its key files alone, so only ask where a wrong "no" gives nothing away."""
    return any(os.path.lexists(os.path.join(path, name)) for name in COPIES)


def unlocked(ring: Keyring | None, password: Password, store: str) -> MasterKey | None:
    """As `KeyFiles.unlock`, wherever the keys came from."""
    if ring is None and password.wants_encryption:
        raise not_encrypted(store, password)
    return ring.key_for(password, store) if ring else None


def not_encrypted(store: str, password: Password | None) -> PasswordError:
    if password is None or not password.is_given:
        return PasswordError(f"{store}: is not encrypted; that is chosen when a store is made")
    return PasswordError(
        f"{store}: is not encrypted, yet a password was given{password.origin}; "
        "if it has always been plain, leave that out"
    )


def foreign_key(store: str) -> PasswordError:
    return PasswordError(
        f"{store}: nothing in it is sealed under the key in sq.key; put back its own key files, or its own packs"
    )


class KeyFiles:
    def __init__(self, path: str, disk: Disk | None = None) -> None:
        self._path = path
        self._disk = disk or Disk()
        self._bad_read: OSError | None = None

    def unlock(self, password: Password) -> MasterKey | None:
        """None for a plain store, which is refused to whoever expects an encrypted one. Writes nothing."""
        if is_encrypted(self._path):
            return self.read().key_for(password, self._path)
        if password.wants_encryption:
            raise self._refusal(password)
        return None

    def read(self) -> Keyring:
        """Its errors name the store, and are not DamagedError: a repair could do nothing about them."""
        if not is_encrypted(self._path):
            raise self._refusal(None)
        try:
            with suppress(DamagedError):  # both may have been replaced, and wiped, under our eyes
                return newest([self._content(name) for name in COPIES])
            return newest([self._content(name) for name in COPIES])
        except DamagedError as error:
            if self._bad_read:  # which may pass
                raise OSError(self._bad_read.errno, self._bad_read.strerror, self._file(COPIES[0])) from None
            raise PasswordError(f"{self._path}: {error}") from None
        except UnsupportedError as error:
            raise UnsupportedError(f"{self._path}: {error}") from None

    def flaws(self) -> dict[str, bool]:
        """The files that are not as they should be, each with whether a change that was cut off explains it."""
        if not self._flaws(self.read()):
            return {}
        with self.locked():  # a change may be under way
            return self._flaws(self.read())

    def mend(self, key: MasterKey) -> None:
        """Renew a damaged copy, and end a change that was cut off. Call once `key` has opened some of the store."""
        if self._flaws(self.read()):
            with self.locked():
                if (ring := self.read()).fingerprint == key.fingerprint:
                    self.write(ring)

    def write(self, ring: Keyring) -> None:
        """One file after the other, each by a rename. The first makes the change count."""
        self.remove(_PASSING)
        for name in self._flaws(ring):
            self._replace(name, ring.to_file())

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Not the writer's lock, so that passwords can change while the store is mounted."""
        descriptor = os.open(self._path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            deadline = time.monotonic() + _PATIENCE_SECONDS
            while not try_lock(descriptor, fcntl.LOCK_EX):
                if time.monotonic() > deadline:
                    raise BusyError(f"{self._path}: another process is changing its passwords; try again")
                time.sleep(0.02)
            yield
        finally:
            os.close(descriptor)

    def remove(self, names: Iterable[str] = NAMES) -> None:
        """For what an interrupted creation or change left."""
        if left := [name for name in sorted(names) if os.path.lexists(self._file(name))]:
            for name in left:
                self._disk.remove(self._file(name))
            self._disk.sync_folder(self._path)

    def _flaws(self, ring: Keyring) -> dict[str, bool]:
        flaws = {name: True for name in _PASSING if os.path.lexists(self._file(name))}
        for name in COPIES:
            if (content := self._content(name)) != ring.to_file():
                flaws[name] = False
                with suppress(DamagedError):
                    flaws[name] = newest([content]).to_file() == content
        return flaws

    def _replace(self, name: str, content: bytes) -> None:
        disk, new, target = self._disk, self._file(_NEW), self._file(name)
        try:
            descriptor = disk.create(new)
            try:
                disk.write(descriptor, content, 0)
                disk.sync(descriptor)
            finally:
                os.close(descriptor)
            may_wipe = _link_if_only_name(target, self._file(_OLD))
            disk.rename(new, target)
            disk.sync_folder(self._path)
            if may_wipe:
                _wipe(self._file(_OLD))
        finally:
            with suppress(OSError):
                self.remove(_PASSING)

    def _content(self, name: str) -> bytes:
        """Empty if it is missing, and with zeros for a sector that the disk refuses."""
        try:
            descriptor = open_if_regular(self._disk, self._file(name))
        except OSError as error:
            if error.errno != errno.ENOENT and not is_bad_medium(error):
                raise
            self._bad_read = error if is_bad_medium(error) else self._bad_read
            return b""
        if descriptor is None:
            return b""
        try:
            return b"".join(self._sector(descriptor, at) for at in range(0, MAX_FILE_SIZE, SECTOR))
        finally:
            os.close(descriptor)

    def _sector(self, descriptor: int, offset: int) -> bytes:
        for _ in range(2):
            try:
                return self._disk.read(descriptor, offset, SECTOR)
            except OSError as error:
                if not is_bad_medium(error):
                    raise
                self._bad_read = error
        return bytes(SECTOR)

    def _refusal(self, password: Password | None) -> PasswordError:
        if self._has_sealed_packs():
            return PasswordError(
                f"{self._path}: is encrypted, but its key files are missing; put back sq.key from a backup of it"
            )
        return not_encrypted(self._path, password)

    def _has_sealed_packs(self) -> bool:
        folder = self._file(PACKS)
        for number in list_packs(folder, self._disk)[:16]:
            with (
                suppress(OSError),
                open(self._disk.open(os.path.join(folder, pack_name(number))), "rb") as pack,
            ):
                if pack.read(len(SEALED_MAGIC)) == SEALED_MAGIC:
                    return True
        return False

    def _file(self, name: str) -> str:
        return os.path.join(self._path, name)


def _link_if_only_name(path: str, second: str) -> bool:
    """A file that has another name already is someone's backup. Not every filesystem has hard links."""
    with suppress(OSError):
        os.link(path, second, follow_symlinks=False)
        status = os.lstat(second)
        return stat.S_ISREG(status.st_mode) and status.st_nlink == 2
    return False


def _wipe(path: str) -> None:
    """Or a removed password would live on in free blocks."""
    with suppress(OSError), open(os.open(path, os.O_WRONLY | os.O_NOFOLLOW), "wb", buffering=0) as file:
        file.write(bytes(min(os.fstat(file.fileno()).st_size, MAX_FILE_SIZE)))
        os.fdatasync(file.fileno())
