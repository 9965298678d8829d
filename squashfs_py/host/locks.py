"""Who may do what to a store at the same time. The kernel releases these locks when a process dies."""

import errno
import fcntl
import os
import stat
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple
from zlib import crc32

from ..errors import BusyError, DamagedError, MountedError
from .backend import is_bad_medium
from .disk import hand_to_owner
from .mount_table import FILESYSTEM_TYPE, mount_at

_POLL_SECONDS = 0.005
_PATIENCE_SECONDS = 0.3  # outlasts a reader's glance at the lock, and a holder that is just exiting
_NOTICE_SECONDS = 3.0  # for a daemon to notice that it was unmounted; it may still be serving open files
_NOTE_SIZE = 8192
_LONG_NOTE = 96  # from here on, a second call is cheaper than repeating the mount point with each commit
_SAVING = "saving"  # in place of the program's name


class Holder(NamedTuple):
    process: int
    program: str
    mount_point: str  # empty unless it has mounted the store
    namespace: str  # of its process number

    @property
    def is_detached(self) -> bool:
        """Whether this is a daemon whose mount point is gone."""
        if not self.mount_point:
            return False
        try:
            if os.readlink("/proc/self/ns/pid") != self.namespace:
                return False  # in another container, its number means nothing here
            mount = mount_at(self.mount_point, self.process)
        except OSError:
            return False
        return mount is None or mount.type != FILESYSTEM_TYPE

    def is_worth_waiting_for(self, waited: float) -> bool:
        return self.program == _SAVING or (waited < _NOTICE_SECONDS and self.is_detached)

    def __str__(self) -> str:
        if self.is_detached:
            return (
                f"process {self.process} still serves it, through a bind mount or files left open in "
                f"{self.mount_point}; unmount or close those, or end that process with `kill {self.process}`"
            )
        if self.mount_point:
            return (
                f"mounted on {self.mount_point} by process {self.process}; "
                f"unmount it first with `sqmount -u {self.mount_point}`"
            )
        return f"in use by {self.program} (process {self.process}); wait for that to finish"


class WriterLock:
    """Held by the one process that may write. The file's note says who that is, and how far it has got.

    Notes of commits are never synced. One outlives a killed process, and after a power cut it is at worst out of date.
    """

    def __init__(self, store: str, program: str) -> None:
        self.says_unsaved = False
        self._program = program
        self._holder = b""  # the note's first four fields
        self._is_written = False  # then only what changes is written again
        self._mutex = threading.Lock()
        self.descriptor = _open_lock(store, os.O_RDWR | os.O_CREAT)
        try:
            hand_to_owner(self.descriptor, store)
            started = time.monotonic()
            deadline = started + _PATIENCE_SECONDS
            while not try_lock(self.descriptor, fcntl.LOCK_EX):
                holder = _read_holder(self.descriptor)
                if holder and holder.is_worth_waiting_for(time.monotonic() - started):
                    deadline = time.monotonic() + _PATIENCE_SECONDS
                elif time.monotonic() > deadline:
                    is_mounted = holder and holder.mount_point and not holder.is_detached
                    raise (MountedError if is_mounted else BusyError)(
                        f"{store}: {holder or 'in use by another process; wait for that to finish'}"
                    )
                time.sleep(_POLL_SECONDS)
            self.synced = _read_synced(self.descriptor)  # the newest commit that is known to have been synced
        except BaseException:
            os.close(self.descriptor)
            raise
        self.announce("")

    def announce(self, mount_point: str) -> None:
        with self._mutex, suppress(OSError):
            namespace = os.readlink("/proc/self/ns/pid") if mount_point else ""
            self._holder = os.fsencode(f"{os.getpid()}\0{self._program}\0{mount_point}\0{namespace}\0")
            self._is_written = False
            self._write_note(self.says_unsaved, is_newer=True)

    def announce_saving(self) -> None:
        """Others then wait for the lock, for as long as that takes."""
        self._program = _SAVING
        self.announce("")

    def note(self, is_unsaved: Callable[[], bool], synced: int | None = None) -> None:
        """After a commit is synced, and after any change while `says_unsaved` is false."""
        with self._mutex:
            self.says_unsaved = False  # first, so that a change made from here on comes to note itself
            unsaved = is_unsaved()
            self.synced = self.synced if synced is None else synced
            self._write_note(unsaved, is_newer=synced is not None)

    def start_anew(self) -> None:
        """For a new store. The note of one that was here before must not return after a power cut."""
        if self.synced:
            self.synced = 0
            os.ftruncate(self.descriptor, 0)
            self.announce("")
        os.fsync(self.descriptor)  # a note that was taken back may still be on the disk

    def sync_note(self) -> None:
        """For a writer that closes the store without all of its parity. Only the note tells that from a loss."""
        with suppress(OSError):
            os.fsync(self.descriptor)

    def clear(self) -> None:
        """Take back the note, once all is saved and index.db vouches for the last commit."""
        self._is_written = False
        with suppress(OSError):
            os.ftruncate(self.descriptor, 0)

    def _write_note(self, unsaved: bool, *, is_newer: bool) -> None:
        flag = b"!" if unsaved else b" "
        is_written, self._is_written = self._is_written, False
        try:
            if is_written and not is_newer:
                os.pwrite(self.descriptor, flag, 0)
            else:
                synced = b"%d" % self.synced
                end = b"%s\0%d\0" % (synced, crc32(self._holder + synced))
                if is_written and len(self._holder) > _LONG_NOTE:
                    os.pwrite(self.descriptor, end, 1 + len(self._holder))
                    os.pwrite(self.descriptor, flag, 0)
                else:
                    os.pwrite(self.descriptor, flag + self._holder + end, 0)
            self._is_written = True
        except OSError:  # a full disk must not stop the writer that comes to empty it
            pass
        self.says_unsaved = unsaved

    def close(self) -> None:
        os.close(self.descriptor)


def noted_mount_point(store: str) -> str:
    """Where the store's last writer said that it had mounted it."""
    try:
        descriptor = _open_lock(store, os.O_RDONLY)
    except (OSError, DamagedError):
        return ""
    try:
        holder = _read_holder(descriptor)
    finally:
        os.close(descriptor)
    return holder.mount_point if holder else ""


def current_writer(store: str) -> Holder | None:
    try:
        descriptor = _open_lock(store, os.O_RDONLY)
    except (OSError, DamagedError):
        return None
    try:
        return None if try_lock(descriptor, fcntl.LOCK_SH) else _read_holder(descriptor)
    finally:
        os.close(descriptor)


def noted_commit(store: str) -> int:
    """The newest commit that the last writer said it had synced, or 0. Ask before reading the packs."""
    try:
        descriptor = _open_lock(store, os.O_RDONLY)
    except DamagedError:
        return 0
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ELOOP, errno.ENXIO, errno.EACCES):
            return 0
        raise
    try:
        return _read_synced(descriptor)
    finally:
        os.close(descriptor)


def left_unsaved(store: str) -> bool:
    """Whether the last writer ended with changes that it had not committed."""
    descriptor = _open_lock(store, os.O_RDONLY)
    try:
        return os.pread(descriptor, 1, 0) == b"!" and try_lock(descriptor, fcntl.LOCK_SH)
    finally:
        os.close(descriptor)


def wait_for_recent_writes(store: str) -> None:
    """Have a daemon that serves this store commit what it holds, so that a reader sees it."""
    try:
        descriptor = _open_lock(store, os.O_RDONLY)
    except (OSError, DamagedError):
        return  # nobody can be writing, or we could not tell
    started = time.monotonic()
    try:
        while not try_lock(descriptor, fcntl.LOCK_SH):
            holder = _read_holder(descriptor)
            if holder is None:
                return
            if not holder.is_worth_waiting_for(time.monotonic() - started):
                if holder.mount_point:
                    _ask_to_save(store, holder)
                return
            time.sleep(_POLL_SECONDS)
    finally:
        os.close(descriptor)


def _ask_to_save(store: str, daemon: Holder) -> None:
    from .channel import have_saved

    if not have_saved(store) and not daemon.is_detached:
        with suppress(OSError):  # we then read its last commit
            sync_mount(daemon.mount_point, ask_after_losses=False)


def sync_mount(mount_point: str, *, ask_after_losses: bool = True) -> None:
    """Either sync of a directory commits the whole store. The top's fsync also tells of a lost write, just once."""
    descriptor = os.open(mount_point, os.O_RDONLY | os.O_DIRECTORY)
    try:
        (os.fsync if ask_after_losses else getattr(os, "fdatasync", os.fsync))(descriptor)
    finally:
        os.close(descriptor)


class ReaderLock:
    """Readers share it for as long as they are open. The writer removes nothing unless it can have it alone."""

    def __init__(self, packs_folder: str) -> None:
        self._descriptor = os.open(packs_folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)

    def share(self) -> None:
        fcntl.flock(self._descriptor, fcntl.LOCK_SH)

    @contextmanager
    def alone(self) -> Iterator[bool]:
        """Yields False, and holds nothing, if there are readers."""
        if not try_lock(self._descriptor, fcntl.LOCK_EX):
            yield False
            return
        try:
            yield True
        finally:
            fcntl.flock(self._descriptor, fcntl.LOCK_UN)

    def close(self) -> None:
        os.close(self._descriptor)


def _open_lock(store: str, flags: int) -> int:
    descriptor = os.open(os.path.join(store, "lock"), flags | os.O_NOFOLLOW | os.O_NONBLOCK, 0o600)
    if not stat.S_ISREG(os.fstat(descriptor).st_mode):
        os.close(descriptor)
        raise DamagedError("its lock is not a regular file")
    return descriptor


def try_lock(descriptor: int, mode: int) -> bool:
    try:
        fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _read_synced(descriptor: int) -> int:
    try:
        fields = os.pread(descriptor, _NOTE_SIZE, 1).split(b"\0")
    except OSError as error:
        if not is_bad_medium(error):
            raise
        return 0  # the note is only evidence, and its bad sector must not lock the store
    is_whole = len(fields) > 6 and fields[5] == b"%d" % crc32(b"\0".join(fields[:5]))
    return int(fields[4]) if is_whole and fields[4].isdigit() and len(fields[4]) < 14 else 0


def _read_holder(descriptor: int) -> Holder | None:
    fields = os.fsdecode(os.pread(descriptor, _NOTE_SIZE, 1)).split("\0")
    if len(fields) < 5 or not (fields[0].isascii() and fields[0].isdigit()):
        return None
    return Holder(int(fields[0]), *fields[1:4])
