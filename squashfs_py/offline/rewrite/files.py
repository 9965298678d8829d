"""Files by path, and paths by file, in all versions of a tree that may be changing."""

import errno
import os
from collections.abc import Callable, Container, Iterator, Sequence
from stat import S_ISDIR

from ...index.rows import ROOT
from ...store.past.versions import PAST_ALL, versions
from ...store.store import Store
from ..paths import join, locate, path_error

_Found = tuple[bytes, int, int]  # a path, its inode, and the last snapshot that has it there, or PAST_ALL


def files_at(store: Store, paths: Sequence[str], check: Callable[[], None]) -> set[int] | None:
    """The inodes at and below those paths, now or in a snapshot. None, for all, if there is no path but the top."""
    tops = [top for path in paths for top in _named(store, os.fsencode(path))]
    if not tops or any(number == ROOT for _, number, _ in tops):
        return None
    return {number for _, number, _ in _walk(store, tops, check)}


def paths_of(store: Store, numbers: Container[int], check: Callable[[], None]) -> list[str]:
    """Their present names. Of a file that only snapshots hold, the names that it has there."""
    found = [each for each in _walk(store, [(b"", ROOT, PAST_ALL)], check) if each[1] in numbers]
    present = {number for _, number, last in found if last == PAST_ALL}
    paths = {path for path, number, last in found if last == PAST_ALL or number not in present}
    return [os.fsdecode(path) for path in sorted(paths, key=lambda path: path.split(b"/"))]


def _named(store: Store, path: bytes) -> list[_Found]:
    directory, name, node = locate(store, path, follow=path.endswith(b"/"))
    found = [(node.path, node.number, PAST_ALL)] if node else []
    key = directory.number, name
    for version in versions(store.index.past_entries, (*key, 0), (*key, PAST_ALL)) if name else ():
        if version.value:
            found.append((join(directory.path, name), version.value, version.tag))
    if not found:
        raise path_error(errno.ENOENT, path)
    return found


def _walk(store: Store, tops: list[_Found], check: Callable[[], None]) -> Iterator[_Found]:
    pending = [iter(tops)]
    entered: dict[int, int] = {}
    while pending:
        for path, number, last in pending[-1]:
            check()
            yield path, number, last
            inode = store.view(store.past.latest, number)
            if inode and S_ISDIR(inode.mode) and entered.get(number, 0) < last:
                entered[number] = last
                pending.append(_children(store, path, number, last))
                break
        else:
            pending.pop()


def _children(store: Store, path: bytes, directory: int, last: int) -> Iterator[_Found]:
    for name, number in store.tree.entries(directory):
        if number < last:  # a snapshot has no inode that is newer than itself
            yield join(path, name), number, last
    for (_, name), after, tag, number in versions(store.index.past_entries, (directory,), (directory + 1,)):
        if number and after < last:
            yield join(path, name), number, min(tag, last)
