"""Reading and writing a store from Python, without mounting it."""

import errno
import io
import os
import stat
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from typing import BinaryIO, Literal, Self, cast

from sqcodecs.errors import UnknownCodecError
from sqcodecs.policy import PROFILES, Policy
from sqcodecs.registry import by_name
from sqcodecs.suggest import unknown

from ..crypto.password import Password
from ..host.parity.percent import MAX_PERCENT
from ..host.urls import as_place, is_url
from ..index.rows import ROOT
from ..offline.paths import children, find, locate
from ..offline.snapshots.keep import local_time
from ..store import snapshots
from ..store.tree import Node
from ..vfs.base import Caller, read_only, refusal
from ..vfs.filesystem import Vfs
from .file import RawFile
from .interrupts import uninterrupted
from .session import Session

AnyPath = str | bytes | os.PathLike[str] | os.PathLike[bytes]

_FILE_MODES = {"".join(sorted(f"{kind}b{plus}")) for kind in "rwxa" for plus in ("", "+")}
_BUFFER_SIZE = 1 << 17


def open_store(
    path: AnyPath,
    mode: Literal["r", "w"] = "r",
    *,
    profile: str = "default",
    codec: str | None = None,
    at: str | None = None,
    password: str | bytes | None = None,
    parity: int | None = None,
) -> "OpenStore":
    """Open the store in the folder `path`; or, only for reading, an image or a URL.

    "r" shows it as it is now, whatever a writer does later. "w" also writes: it makes the store if that is
    missing, never empties it, and raises BusyError if there is another writer. New data is encoded under
    `profile`, or with the algorithm that `codec` names. `at` names a snapshot to read in place of the live tree.
    `parity` is the percent that a writer sets; without it a new store gets 1, and any other keeps its own.
    With a `password`, or one in the environment, a new store is encrypted and a plain one is refused.
    """
    return open_with(path, mode, profile, codec, at, Password(password), parity)


def open_with(
    path: AnyPath,
    mode: str,
    profile: str,
    codec: str | None,
    at: str | None,
    password: Password,
    parity: int | None = None,
) -> "OpenStore":
    """For a caller that opens often: the same `password` is stretched only once."""
    if mode not in ("r", "w"):
        raise ValueError(f"{mode!r} is not a mode for a store; use 'r' or 'w'")
    if mode == "w" and at is not None:
        raise ValueError("a snapshot cannot be written to; open it with the mode 'r'")
    if parity is not None and (mode != "w" or type(parity) is not int or not 0 <= parity <= MAX_PERCENT):
        raise ValueError(f"parity takes a whole percent from 0 to {MAX_PERCENT}, and the mode 'w'")
    if profile.lower() not in PROFILES:
        raise ValueError(unknown("profile", profile, PROFILES))
    try:
        policy = Policy(profile.lower(), None if codec is None else by_name(codec))
    except UnknownCodecError as error:
        raise ValueError(str(error)) from None
    if mode == "w" and policy.codec:
        policy.codec.require_available()
    return OpenStore(store_path(path), policy if mode == "w" else None, at, password, parity)


def store_path(path: AnyPath) -> str:
    """Absolute. A leading `~` is the home folder, unless the path exists as it is."""
    name = as_place(os.fsdecode(path))
    if is_url(name):
        return name
    return os.path.abspath(name if os.path.lexists(name) else os.path.expanduser(name))


class OpenStore:
    """What `open_store` returns. Threads may share it.

    Paths start at the store's top, and neither `..` nor a link leads out of it. Refusals are the OSErrors that
    `os` would raise; damage is DamagedError. Modes and owners are kept but not enforced.
    """

    def __init__(
        self,
        path: str,
        policy: Policy | None,
        at: str | None = None,
        password: Password | None = None,
        parity: int | None = None,
    ) -> None:
        self._path = path
        self._at = at
        self._password = password or Password()
        self._session = Session(path, policy, at, self._password, parity)
        self._files: weakref.WeakSet[BinaryIO] = weakref.WeakSet()

    def read_bytes(self, path: AnyPath) -> bytes:
        with self._open_raw(path, "rb") as file:
            return file.readall()

    def write_bytes(self, path: AnyPath, data: bytes | bytearray | memoryview) -> None:
        """Create the file, or replace what it holds. Its folder must exist."""
        content = memoryview(data).cast("B")  # what is not bytes must fail before the file is emptied
        with self.open(path, "wb") as file:
            file.write(content)

    def open(self, path: AnyPath, mode: str = "rb") -> BinaryIO:
        """A seekable, buffered file. `mode` is "rb", "wb", "xb" or "ab", with "+" to both read and write."""
        if "".join(sorted(mode)) not in _FILE_MODES:
            raise ValueError(f"{mode!r} is not a binary mode; for text, wrap the file in io.TextIOWrapper")
        raw = self._open_raw(path, mode)
        kind = io.BufferedRandom if "+" in mode else io.BufferedReader if "r" in mode else io.BufferedWriter
        file = cast(BinaryIO, kind(raw, _BUFFER_SIZE))
        self._vfs.view(self._files.add, file)
        return file

    def listdir(self, path: AnyPath = "") -> list[str]:
        """The names in a folder, in the order of their bytes."""
        with self._using(path) as (vfs, name):
            entries = vfs.view(lambda: list(vfs.store.tree.entries(_folder(vfs, name).number)))
        return [os.fsdecode(entry) for entry, _ in entries]

    def walk(self, top: AnyPath = "") -> Iterator[tuple[str, list[str], list[str]]]:
        """As `os.walk`, from the top down, except that errors are raised and every link counts as a file."""
        pending = [os.fsdecode(top)]
        while pending:
            path = pending.pop()
            folders: list[str] = []
            files: list[str] = []
            with self._using(path) as (vfs, name):
                for node in vfs.view(_children, vfs, name):
                    names = folders if stat.S_ISDIR(node.inode.mode) else files
                    names.append(os.fsdecode(node.path.rpartition(b"/")[2]))
            yield path, folders, files
            pending += [os.path.join(path, folder) for folder in reversed(folders)]

    def stat(self, path: AnyPath, *, follow_symlinks: bool = True) -> os.stat_result:
        with self._using(path) as (vfs, name):
            _, number, inode = find(vfs.store, name, follow=follow_symlinks)
        times = {"st_atime": inode.atime, "st_mtime": inode.mtime, "st_ctime": inode.ctime}
        fields = inode.mode, number, 0, inode.links, inode.uid, inode.gid, inode.size
        named = {key: time / 1e9 for key, time in times.items()} | {
            f"{key}_ns": time for key, time in times.items()
        }
        named |= {"st_rdev": inode.device, "st_blocks": -(-inode.held // 512), "st_blksize": _BUFFER_SIZE}
        return os.stat_result((*fields, *(time // 10**9 for time in times.values())), named)

    def exists(self, path: AnyPath) -> bool:
        """False for a link that leads nowhere."""
        try:
            self.stat(path)
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP):
                raise
            return False
        return True

    def readlink(self, path: AnyPath) -> str:
        with self._using(path) as (vfs, name):
            inode = find(vfs.store, name, follow=False).inode
            if not stat.S_ISLNK(inode.mode):
                raise refusal(errno.EINVAL)
            return os.fsdecode(inode.target)

    def mkdir(self, path: AnyPath, *, parents: bool = False, exist_ok: bool = False) -> None:
        if parents:
            names = os.fsencode(path).rstrip(b"/").split(b"/")
            for depth in range(1, len(names)):
                with suppress(FileExistsError):
                    self._create(b"/".join(names[:depth]), stat.S_IFDIR | 0o777)
        try:
            self._create(path, stat.S_IFDIR | 0o777)
        except FileExistsError:
            if not (exist_ok and self.exists(path) and stat.S_ISDIR(self.stat(path).st_mode)):
                raise

    def symlink(self, target: AnyPath, path: AnyPath) -> None:
        """Make `path` a link to `target`."""
        text = os.fsencode(target)
        if not text or b"\0" in text:
            raise ValueError(f"{target!r} cannot be the target of a link")
        self._create(path, stat.S_IFLNK | 0o777, text)

    def remove(self, path: AnyPath) -> None:
        """Remove a file, a link or an empty folder."""
        with self._using(path) as (vfs, name):
            directory, entry, node = locate(vfs.store, name, follow=False)
            is_directory = node is not None and stat.S_ISDIR(node.inode.mode)
            with uninterrupted():
                vfs.changes.namespace.remove(directory.number, entry, is_directory=is_directory)

    def rename(self, source: AnyPath, target: AnyPath) -> None:
        """Atomic, also across a crash. As `os.rename`, it replaces a file or an empty folder at `target`."""
        with self._using(source, target) as (vfs, name):
            old_folder, old_name, _ = locate(vfs.store, name, follow=False)
            new_folder, new_name, _ = locate(vfs.store, _as_bytes(target), follow=False)
            with uninterrupted():
                vfs.changes.namespace.rename(old_folder.number, old_name, new_folder.number, new_name)

    def sync(self) -> None:
        """Make all changes so far survive a power cut, and show to new readers. Flush open files first."""
        with uninterrupted():
            self._vfs.sync(ROOT)

    def list_snapshots(self) -> dict[str, datetime]:
        """The name of each and when it was taken, the oldest first."""
        return {each.name: local_time(each.time) for each in self._vfs.store.snapshots.all()}

    def create_snapshot(self, name: str | None = None) -> str:
        """Save, and keep the tree as it is now. Flush open files first. Returns the name, by default the time."""
        with uninterrupted():
            return snapshots.take(self._vfs.changes.store, name).name

    def delete_snapshot(self, name: str) -> None:
        with uninterrupted():
            snapshots.remove(self._vfs.changes.store, [name])

    def close(self) -> None:
        """Close the open files, save, and finish compressing. Raises if the changes could not be saved."""
        self._close(settle=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        self._close(settle=error_type is None)

    def __repr__(self) -> str:
        at = "" if self._at is None else f", at {self._at!r}"
        return f"<OpenStore {self._path!r}, mode {'w' if self._session.writable else 'r'!r}{at}>"

    def _real_path(self, path: AnyPath) -> str:
        with self._using(path) as (vfs, name):
            return "/" + os.fsdecode(find(vfs.store, name).path)

    def _link(self, source: AnyPath, path: AnyPath) -> None:
        with self._using(source, path) as (vfs, name):
            number = find(vfs.store, name, follow=False).number
            directory, entry, node = locate(vfs.store, _as_bytes(path), follow=False)
            if node:
                raise refusal(errno.EEXIST)
            with uninterrupted():
                vfs.changes.namespace.link(number, directory.number, entry)

    def _set_attributes(self, path: AnyPath, *, mode: int | None = None, time: int | None = None) -> None:
        with self._using(path) as (vfs, name):
            number = find(vfs.store, name).number
            with uninterrupted():
                vfs.changes.attributes.change(number, mode=mode, atime=time, mtime=time)

    def _close(self, *, settle: bool) -> None:
        with ExitStack() as closing:
            closing.callback(self._session.close, settle=settle)
            for file in list(self._files) if self._session.is_usable else ():
                closing.callback(file.close)

    @property
    def _vfs(self) -> Vfs:
        session = self._session
        if session.forked and not session.writable and not session.closed:
            session = self._session = Session(self._path, None, self._at, self._password)
            self._files = weakref.WeakSet()
        return session.vfs

    @contextmanager
    def _using(self, path: AnyPath, other: AnyPath | None = None) -> Iterator[tuple[Vfs, bytes]]:
        """Refusals get the path as it was given."""
        vfs, name = self._vfs, _as_bytes(path)
        try:
            yield vfs, name
        except OSError as error:
            second = None if other is None else os.fspath(other)
            raise OSError(error.errno, error.strerror, os.fspath(path), None, second) from None

    def _create(self, path: AnyPath, mode: int, target: bytes = b"", *, follow: bool = False) -> None:
        with self._using(path) as (vfs, name):
            directory, entry, node = locate(vfs.store, name, follow=follow)
            if node:
                raise refusal(errno.EEXIST)
            if name.endswith(b"/") and not stat.S_ISDIR(mode):
                raise refusal(errno.EISDIR)
            caller = Caller(os.geteuid(), os.getegid())
            with uninterrupted():
                vfs.changes.namespace.create(directory.number, entry, mode, caller, 0o022, target=target)

    def _open_raw(self, path: AnyPath, mode: str) -> RawFile:
        with self._using(path) as (vfs, name):
            if not vfs.writable and ("r" not in mode or "+" in mode):
                raise read_only()
            if "r" not in mode:
                with suppress(*() if "x" in mode else (FileExistsError,)):
                    self._create(path, stat.S_IFREG | 0o666, follow="x" not in mode)
            number = vfs.view(_hold_file, vfs, name)
            file = RawFile(self._session, number, os.fsdecode(path), mode)
            if "w" in mode:
                file.truncate(0)
            return file


def _as_bytes(path: AnyPath) -> bytes:
    name = os.fsencode(path)
    if b"\0" in name:
        raise ValueError("embedded null byte")
    return name


def _hold_file(vfs: Vfs, path: bytes) -> int:
    _, number, inode = find(vfs.store, path)
    if not stat.S_ISREG(inode.mode):
        raise refusal(errno.EISDIR if stat.S_ISDIR(inode.mode) else errno.ENXIO)
    vfs.hold(number)
    return number


def _children(vfs: Vfs, path: bytes) -> list[Node]:
    return list(children(vfs.store, _folder(vfs, path)))


def _folder(vfs: Vfs, path: bytes) -> Node:
    node = find(vfs.store, path)
    if not stat.S_ISDIR(node.inode.mode):
        raise refusal(errno.ENOTDIR)
    return node
