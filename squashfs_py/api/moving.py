"""Moves for the fsspec filesystem, made of renames alone: nothing is copied, so nothing is lost or altered."""

import errno
import posixpath
import stat
from collections.abc import Sequence

from .store import OpenStore


def move_all(store: OpenStore, moves: Sequence[tuple[str, str]]) -> None:
    """Each is a source and its new path. Moves that would overwrite one another are refused before any is made."""
    moves = [(source, target) for source, target in dict.fromkeys(moves) if source != target]
    taken = {source for source, _ in moves}
    for source, target in moves:
        store.stat(source, follow_symlinks=False)
        if target in taken:
            raise OSError(errno.EINVAL, "one move would overwrite another; make them one at a time", target)
        if target.startswith(source.rstrip("/") + "/"):
            raise OSError(errno.EINVAL, "a folder cannot be moved into itself", source)
        taken.add(target)
    for source, target in moves:
        store.mkdir(posixpath.dirname(target), parents=True, exist_ok=True)
        _move(store, source, target, store.stat(source, follow_symlinks=False).st_ino)


def _move(store: OpenStore, source: str, target: str, top: int) -> None:
    """A folder merges with one that has its new name. `top` is the inode of what the user moves."""
    old = store.stat(source, follow_symlinks=False)
    try:
        new = store.stat(target, follow_symlinks=False)
    except FileNotFoundError:
        store.rename(source, target)
        return
    if old.st_ino == new.st_ino:
        if not stat.S_ISDIR(old.st_mode) and _place(store, source) != _place(store, target):
            store.remove(source)  # a rename would leave both names of a hard link
    elif new.st_ino == top:
        raise OSError(errno.EINVAL, "a folder cannot be merged into itself", target)
    elif stat.S_ISDIR(old.st_mode) and stat.S_ISDIR(new.st_mode):
        for name in store.listdir(source):
            _move(store, posixpath.join(source, name), posixpath.join(target, name), top)
        store.remove(source)
    elif stat.S_ISLNK(old.st_mode) and store.exists(source) and store.stat(source).st_ino == new.st_ino:
        raise OSError(errno.EINVAL, "a link cannot replace the file that it points to", source)
    else:
        store.rename(source, target)


def _place(store: OpenStore, path: str) -> tuple[int, str]:
    folder, name = posixpath.split(path)
    return store.stat(folder).st_ino, name
