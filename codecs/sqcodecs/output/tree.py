"""A new directory tree."""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from .file import NO_ROOM
from .names import exists_error, temporary_path


@contextmanager
def new_tree(path: str, force: bool) -> Iterator[str]:
    """Yield a private directory whose contents move to `path` once they are whole.

    A directory at `path` is filled if it is empty. With `force` any is: files of the same name are replaced
    and the others stay. No link is followed, and no directory is ever deleted.
    """
    is_merge = _is_directory(path)
    is_occupied = bool(os.listdir(path)) if is_merge else os.path.lexists(path)
    if is_occupied and not force:
        raise exists_error(path)
    private = temporary_path(path if is_merge else os.path.dirname(path.rstrip("/")))
    staging = os.path.join(private, "tree")  # out of reach, whatever owner and mode it gets
    merged = []
    try:
        os.mkdir(private, 0o700)
        os.mkdir(staging, 0o700)
        yield staging
        if is_merge:
            merged = _merge(staging, path, keep_root=is_occupied)
        elif is_occupied or not os.path.lexists(path):
            _move(staging, path)
        else:
            raise exists_error(path)
    except OSError as error:
        name = os.fsdecode(error.filename or (path if error.errno in NO_ROOM else ""))
        raise OSError(
            error.errno, error.strerror, name.replace(staging, private, 1).replace(private, path, 1) or None
        ) from None
    finally:
        with suppress(OSError):
            _remove(private)
    for folder, status in reversed(merged):
        with suppress(PermissionError):  # another user's directory keeps its own
            os.utime(folder, ns=(status.st_atime_ns, status.st_mtime_ns))
            os.chmod(folder, stat.S_IMODE(status.st_mode))
        give_to(folder, status.st_uid, status.st_gid)  # last: its new owner could swap in a link


def give_to(path: str | bytes, uid: int, gid: int, folder: int | None = None) -> None:
    """As with tar, only root restores owners, and only where the system has room for their numbers."""
    if os.geteuid() == 0:
        with suppress(OSError, OverflowError):
            os.chown(path, uid, gid, dir_fd=folder, follow_symlinks=False)


def _is_directory(path: str) -> bool:
    return os.path.isdir(path) and not os.path.islink(path)


def _merge(staging: str, path: str, keep_root: bool) -> list[tuple[str, os.stat_result]]:
    """Plan all moves before making one, so that a clash changes nothing.

    Returns the directories that were there already, parents first, each with the attributes that it is due.
    """
    moves = []
    shared = [(staging, path, os.stat(staging))]
    for new_folder, old_folder, _ in shared:
        os.chmod(new_folder, 0o700)
        for name in os.listdir(new_folder):
            new, old = os.path.join(new_folder, name), os.path.join(old_folder, name)
            if not _is_directory(old):
                moves.append((new, old))
            elif _is_directory(new):
                shared.append((new, old, os.stat(new)))
            else:
                raise OSError(errno.EISDIR, "is a directory, but a file in the archive; move it away", old)
    updated = shared[1:] if keep_root else shared
    for _, old, _ in updated:
        if not os.access(old, os.W_OK):
            os.chmod(old, 0o700)
    for new, old in moves:
        _move(new, old)
    return [(old, status) for _, old, status in updated]


def _move(new: str, old: str) -> None:
    if not _is_directory(new):
        os.replace(new, old)
        return
    mode = stat.S_IMODE(os.stat(new).st_mode)
    os.chmod(new, 0o700)  # a directory must be writable to change its parent
    descriptor = os.open(new, os.O_RDONLY | os.O_DIRECTORY)  # once moved, its owner could swap in a link
    try:
        with suppress(FileNotFoundError):
            os.unlink(old)
        os.rename(new, old)
        os.fchmod(descriptor, mode)
    finally:
        os.close(descriptor)


def _remove(root: str) -> None:
    """Unlike `shutil.rmtree`, this copes with read-only directories and with any depth."""
    descriptor = os.open(root, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        folders = [""]
        for folder in folders:
            for name in _names(folder or ".", descriptor):
                path = os.path.join(folder, name)
                if stat.S_ISDIR(os.lstat(path, dir_fd=descriptor).st_mode):
                    os.chmod(path, 0o700, dir_fd=descriptor)
                    folders.append(path)
                else:
                    os.unlink(path, dir_fd=descriptor)
        for folder in reversed(folders[1:]):
            os.rmdir(folder, dir_fd=descriptor)
    finally:
        os.close(descriptor)
    os.rmdir(root)


def _names(folder: str, root: int) -> list[str]:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY, dir_fd=root)
    try:
        return os.listdir(descriptor)
    finally:
        os.close(descriptor)
