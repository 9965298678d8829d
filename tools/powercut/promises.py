"""What a store may show after a cut, kept apart from the store's own idea of it."""

import os
from pathlib import Path
from stat import S_IFDIR, S_ISDIR, S_ISLNK
from typing import NamedTuple

from squashfs_py.crypto.password import Password
from squashfs_py.store.key_files import KeyFiles
from squashfs_py.store.store import Store


class Broken(AssertionError):
    """The store did not keep a promise."""


class Entry(NamedTuple):
    mode: int
    content: bytes = b""  # or a link's target


Tree = dict[str, Entry]  # by path, without the root
SNAPSHOTS = ".snapshots/"  # a tree has each below this, by name
PASSWORDS = ".passwords/"  # and below this, those of the next that open the store
FURTHER_PASSWORDS = "second", "third"


class Promise(NamedTuple):
    """`trees` starts with the last one that was acknowledged; the others have followed it."""

    trees: tuple[Tree, ...] = ({},)
    exists: bool = False  # whether the store's creation has been acknowledged
    by_file: bool = False  # sqpack promises each file old or new, not the tree as a whole

    def require(self, found: Tree) -> None:
        if found in self.trees:
            return
        paths = sorted({path for tree in (found, *self.trees) for path in tree})
        wrong = [path for path in paths if all(found.get(path) != tree.get(path) for tree in self.trees)]
        if wrong:
            raise Broken(f"{wrong[0]} is {'not as it was written' if wrong[0] in found else 'lost'}")
        if not self.by_file:
            raise Broken("the files are from different moments")


def read_tree(store: Store) -> Tree:
    return _read_files(store) | read_snapshots(store) | _read_passwords(store)


def _read_passwords(store: Store) -> Tree:
    if not store.key:
        return {}
    ring = KeyFiles(store.path).read()
    return {PASSWORDS + each: Entry(0) for each in FURTHER_PASSWORDS if ring.find(Password(each), store.path)}


def read_snapshots(store: Store) -> Tree:
    trees = (as_snapshot(each.name, _read_files(store.at(each))) for each in store.snapshots.all())
    return {path: entry for tree in trees for path, entry in tree.items()}


def as_snapshot(name: str, files: Tree) -> Tree:
    top = SNAPSHOTS + name
    return {top: Entry(S_IFDIR)} | {f"{top}/{path}": entry for path, entry in files.items()}


def live_part(tree: Tree) -> Tree:
    return {path: entry for path, entry in tree.items() if not path.startswith((SNAPSHOTS, PASSWORDS))}


def snapshot_names(tree: Tree) -> list[str]:
    return sorted({path.split("/")[1] for path in tree if path.startswith(SNAPSHOTS)})


def without_snapshot(tree: Tree, name: str) -> Tree:
    return {path: entry for path, entry in tree.items() if not f"{path}/".startswith(f"{SNAPSHOTS}{name}/")}


def _read_files(store: Store) -> Tree:
    tree = {}
    for path, number, inode in list(store.tree.walk())[1:]:
        content = bytearray(inode.target if S_ISLNK(inode.mode) else inode.size)
        for offset, data in () if S_ISLNK(inode.mode) else store.extents(number, inode):
            content[offset : offset + len(data)] = data
        tree[os.fsdecode(path)] = Entry(inode.mode, bytes(content))
    return tree


def write_tree(tree: Tree, top: Path) -> None:
    top.mkdir(exist_ok=True)
    for path, (mode, content) in sorted(tree.items()):
        if S_ISDIR(mode):
            (top / path).mkdir()
        else:
            (top / path).write_bytes(content)
        (top / path).chmod(mode)
