"""The system calls on a store's files, in one replaceable object, so that tests can make each of them fail."""

import errno
import os
import stat
from contextlib import suppress


class Disk:
    def create(self, path: str) -> int:
        """Make a new, private file and return its descriptor. It belongs to the owner of its folder."""
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
        try:
            hand_to_owner(descriptor, os.path.dirname(path))
        except OSError:
            os.close(descriptor)
            raise
        return descriptor

    def open(self, path: str) -> int:
        """For reading. Neither follows a link nor waits on a FIFO."""
        return os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)

    def open_to_mend(self, path: str) -> int:
        """For writing over what is damaged."""
        return os.open(path, os.O_WRONLY | os.O_NOFOLLOW | os.O_NONBLOCK)

    def names(self, folder: str) -> list[str]:
        return os.listdir(folder)

    def read(self, descriptor: int, offset: int, length: int) -> bytes:
        data = os.pread(descriptor, length, offset)
        # A read that meets a bad sector comes back short, as at the end of the file. Only the next one fails.
        while 0 < len(data) < length and (
            more := os.pread(descriptor, length - len(data), offset + len(data))
        ):
            data += more
        return data

    def write(self, descriptor: int, data: bytes, offset: int) -> None:
        """Write all of `data`, or raise."""
        rest = memoryview(data)
        while rest:
            written = os.pwrite(descriptor, rest, offset)
            rest = rest[written:]
            offset += written

    def truncate(self, descriptor: int, size: int) -> None:
        os.ftruncate(descriptor, size)

    def sync(self, descriptor: int) -> None:
        try:
            os.fdatasync(descriptor)
        except OSError:
            # The kernel now takes the pages that it could not write for clean. Nobody may read them back.
            with suppress(OSError):
                os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
            raise

    def sync_folder(self, path: str) -> None:
        descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)

    def rename(self, source: str, target: str) -> None:
        os.rename(source, target)

    def remove(self, path: str) -> None:
        os.unlink(path)


class Folder:
    """Follows a folder through renames. By its old path we could write into whichever store has it now."""

    _descriptor = -1

    def __init__(self, path: str) -> None:
        self._path = path
        self._descriptor = os.open(path or ".", os.O_RDONLY | os.O_DIRECTORY)
        self._identity = os.fstat(self._descriptor)

    @property
    def path(self) -> str:
        """Where it is now. If it was deleted, a path that leads nowhere."""
        with suppress(OSError):
            if self._descriptor < 0 or os.path.samestat(os.stat(self._path or "."), self._identity):
                return self._path
        return os.readlink(self.link)

    @property
    def link(self) -> str:
        """A short path to it, for as long as it is open."""
        return f"/proc/self/fd/{self._descriptor}"

    @property
    def is_deleted(self) -> bool:
        return os.fstat(self._descriptor).st_nlink == 0

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)

    __del__ = close


def open_if_regular(disk: Disk, path: str) -> int | None:
    """For reading. None if a link, a folder or anything special has that name."""
    try:
        descriptor = disk.open(path)
    except OSError as error:
        if error.errno not in (errno.ELOOP, errno.ENXIO):
            raise
        return None
    try:
        if stat.S_ISREG(os.fstat(descriptor).st_mode):
            return descriptor
    except OSError:
        os.close(descriptor)
        raise
    os.close(descriptor)
    return None


def hand_to_owner(descriptor: int, folder: str) -> None:
    """Root working on someone's store must not leave files that the owner cannot open."""
    if os.geteuid() == 0 and (owner := os.stat(folder)).st_uid != 0:
        os.fchown(descriptor, owner.st_uid, owner.st_gid)
