"""A new file."""

import errno
import io
import os
import re
import stat
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any, BinaryIO

from .names import exists_error, temporary_path

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_DESCRIPTOR = re.compile(r"/dev/std(in|out|err)|(/dev|/proc/self)/fd/\d+")
_HOLE = bytes(1 << 16)


def is_device_or_pipe(path: str) -> bool:
    try:
        mode = os.stat(path).st_mode
    except OSError:
        return False
    return stat.S_ISCHR(mode) or stat.S_ISFIFO(mode)


def writes_in_place(path: str) -> bool:
    """Whether `path` names a device, a pipe or an open descriptor, which no new file must replace."""
    return is_device_or_pipe(path) or _is_disk(path) or bool(_DESCRIPTOR.fullmatch(path))


def open_named(
    path: str, force: bool, like: os.stat_result | None = None
) -> AbstractContextManager[BinaryIO]:
    """Open the output that a user named."""
    if not writes_in_place(path):
        return new_file(path, force, like)
    if _is_disk(path) and not force:
        raise OSError(errno.EEXIST, "is a block device; pass -f to overwrite it", path)
    return open(path, "ab" if os.path.isfile(path) else "wb")  # the shell has emptied it, unless by >>


def sync_folder_of(path: str) -> None:
    """Make a new name survive a power cut. A tree's files are not synced one by one, so then all is."""
    if os.path.isdir(path):
        os.sync()
        return
    try:
        descriptor = os.open(os.path.dirname(path) or ".", os.O_RDONLY)
    except PermissionError:
        os.sync()
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some filesystems cannot sync a folder
            raise
    finally:
        os.close(descriptor)


def refuse_inputs(output: str, inputs: Iterable[str]) -> None:
    """Raise if a new file at `output` would replace one of `inputs`, where - is standard input."""
    for path in inputs:
        try:
            is_input = os.path.samestat(os.stat(0 if path == "-" else path), os.lstat(output))
        except OSError:
            continue
        if is_input and os.path.isfile(output):
            raise OSError(errno.EINVAL, "is the input too; name another output", output)


@contextmanager
def new_file(path: str, force: bool, like: os.stat_result | None = None) -> Iterator[BinaryIO]:
    """Yield a file that takes the name `path` once it is whole and on the disk.

    As with gzip, it gets the owner, permissions and times of `like`, its source, and as with zstd, long runs of
    zeros become holes. A link at `path` is not followed.
    """
    if os.path.isdir(path) and not os.path.islink(path):
        raise OSError(errno.EISDIR, "is a directory; name the output file with -o", path)
    if os.path.lexists(path):
        if like and os.path.samestat(like, os.lstat(path)):
            raise OSError(errno.EINVAL, "is the input too; name another output with -o", path)
        if not force:
            raise exists_error(path)
    temporary = temporary_path(os.path.dirname(path))
    try:
        descriptor = os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if like else 0o666)
        with _SparseFile(io.FileIO(descriptor, "wb")) as file:
            yield file
            file.finish()
            if like:
                _copy_attributes(like, descriptor)
            os.fsync(descriptor)  # the user may delete the source next
        _rename(temporary, path, force)
    except OSError as error:
        if error.filename == temporary or (error.filename is None and error.errno in NO_ROOM):
            raise OSError(error.errno, error.strerror, path) from None
        raise
    finally:
        with suppress(OSError):
            os.unlink(temporary)


class _SparseFile(io.BufferedWriter):
    """For writing in order."""

    def write(self, data: Any) -> int:
        if not isinstance(data, bytes):
            return super().write(data)
        written = 0
        for start in range(0, len(data), len(_HOLE)):
            if data.startswith(_HOLE, start):
                super().write(memoryview(data)[written:start])
                self.seek(len(_HOLE), os.SEEK_CUR)
                written = start + len(_HOLE)
        super().write(memoryview(data)[written:])
        return len(data)

    def finish(self) -> None:
        self.flush()
        if os.fstat(self.fileno()).st_size < self.tell():
            self.truncate()


def _is_disk(path: str) -> bool:
    try:
        return stat.S_ISBLK(os.stat(path).st_mode)
    except OSError:
        return False


def _copy_attributes(like: os.stat_result, descriptor: int) -> None:
    """In an order that never lets more people read it. Not every user or filesystem can set them all."""
    is_tree = stat.S_ISDIR(like.st_mode)
    mode = like.st_mode & (0o666 if is_tree else 0o777)
    with suppress(OSError):
        os.utime(descriptor, ns=(like.st_atime_ns, like.st_mtime_ns))
    with suppress(OSError):
        os.fchown(descriptor, -1, like.st_gid)
    if os.fstat(descriptor).st_gid != like.st_gid:
        mode &= 0o707 | mode << 3 & 0o070  # another group gets no more than everybody
    with suppress(OSError):
        os.fchmod(descriptor, mode)
    if not is_tree:  # a folder may hold what its owner cannot read
        with suppress(OSError):
            os.fchown(descriptor, like.st_uid, -1)


def _rename(temporary: str, path: str, force: bool) -> None:
    if not force:
        with suppress(OSError):  # a link fails if the name was taken meanwhile, or the filesystem has none
            os.link(temporary, path)
            return
        if os.path.lexists(path):
            raise exists_error(path)
    os.replace(temporary, path)
