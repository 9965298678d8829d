"""A new file."""

import errno
import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

from .names import exists_error, temporary_path

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def is_device_or_pipe(path: str) -> bool:
    try:
        mode = os.stat(path).st_mode
    except OSError:
        return False
    return stat.S_ISCHR(mode) or stat.S_ISFIFO(mode)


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

    As with gzip, it gets the permissions and times of `like`, its source. A link at `path` is not followed.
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
        with open(descriptor, "wb") as file:
            yield file
            file.flush()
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


def _copy_attributes(like: os.stat_result, descriptor: int) -> None:
    mode = like.st_mode & (0o666 if stat.S_ISDIR(like.st_mode) else 0o777)
    with suppress(OSError):  # not every filesystem has them
        os.utime(descriptor, ns=(like.st_atime_ns, like.st_mtime_ns))
        os.fchmod(descriptor, mode)


def _rename(temporary: str, path: str, force: bool) -> None:
    if not force:
        with suppress(OSError):  # a link fails if the name was taken meanwhile, or the filesystem has none
            os.link(temporary, path)
            return
        if os.path.lexists(path):
            raise exists_error(path)
    os.replace(temporary, path)
