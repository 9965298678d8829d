"""Finding files by the paths that users give. Nothing leads out of the store: its top is `/`."""

import errno
import os
from collections.abc import Iterator, Sequence
from stat import S_ISDIR, S_ISLNK

from ..store.store import Store
from ..store.tree import Node

_MAX_LINKS = 40  # as in Linux


def path_error(number: int, path: bytes) -> OSError:
    return OSError(number, os.strerror(number), os.fsdecode(path))


def find(store: Store, path: bytes, *, follow: bool = True) -> Node:
    """As `stat` would, or without `follow` as `lstat`."""
    node = locate(store, path, follow=follow)[2]
    if node is None:
        raise path_error(errno.ENOENT, path)
    return node


def locate(store: Store, path: bytes, *, follow: bool) -> tuple[Node, bytes, Node | None]:
    """The directory that holds the path, its name there, and what has that name, if anything.

    A path that ends in no name, such as `/` or `a/..`, gives its directory, an empty name, and that directory.
    """
    return store.view(_locate, store, path, follow)


def _locate(store: Store, path: bytes, follow: bool) -> tuple[Node, bytes, Node | None]:
    wants_directory = path.endswith(b"/")
    names = _names(path)
    links = 0
    trail = [store.tree.resolve(b"")]
    while names:
        directory, name = trail[-1], names.pop()
        if name in (b".", b".."):
            if name == b".." and len(trail) > 1:
                trail.pop()
            continue
        number = store.index.entries.get((directory.number, name))
        if number is None:
            if names:
                raise path_error(errno.ENOENT, path)
            return directory, name, None
        node = Node(join(directory.path, name), number, store.tree.child(directory.number, number))
        if S_ISLNK(node.inode.mode) and (names or follow):
            links += 1
            if links > _MAX_LINKS:
                raise path_error(errno.ELOOP, path)
            if node.inode.target.startswith(b"/"):
                del trail[1:]
            names += _names(node.inode.target)
        elif not S_ISDIR(node.inode.mode) and (names or wants_directory):
            raise path_error(errno.ENOTDIR, path)
        elif not names:
            return directory, name, node
        else:
            trail.append(node)
    return trail[-1], b"", trail[-1]


def join(directory: bytes, name: bytes) -> bytes:
    return directory + b"/" + name if directory else name


def children(store: Store, directory: Node) -> Iterator[Node]:
    """In byte order. Call under the store's lock, if there are other threads."""
    for name, number in store.tree.children(directory.number):
        yield Node(join(directory.path, name), number, store.tree.child(directory.number, number))


def select(store: Store, paths: Sequence[bytes]) -> Iterator[Node]:
    """The top, the directories that lead to `paths`, and all at and below those, each once and in walking order.

    With no paths, everything. A missing one raises at once.
    """
    return _walk_all(store, outermost(store, paths))


def outermost(store: Store, paths: Sequence[bytes]) -> list[Node]:
    """What `paths` name, in walking order, but for those that lie within another. With no paths, the top."""
    found = [find(store, path, follow=path.endswith(b"/")) for path in paths or [b""]]
    tops: list[Node] = []
    for node in sorted(found, key=lambda node: node.path.split(b"/")):
        if not (tops and (node.path + b"/").startswith(join(tops[-1].path, b""))):
            tops.append(node)
    return tops


def _walk_all(store: Store, tops: list[Node]) -> Iterator[Node]:
    leading: set[bytes] = set()
    for top in tops:
        names = top.path.split(b"/") if top.path else []
        for depth in range(len(names)):
            if (path := b"/".join(names[:depth])) not in leading:
                leading.add(path)
                yield store.tree.resolve(path)
        yield from store.tree.walk(top)


def _names(path: bytes) -> list[bytes]:
    """The last first."""
    return [name for name in reversed(path.split(b"/")) if name]
