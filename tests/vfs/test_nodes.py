"""The nodes of snapshots, without a mount."""

import errno
import gc
import os

import pytest

from squashfs_py.index.rows import ROOT
from squashfs_py.store import snapshots
from squashfs_py.vfs.listings import Listings
from squashfs_py.vfs.nodes import Nodes
from squashfs_py.vfs.snapshot_folder import FOLDER
from tests.vfs.unmounted import BACKGROUND_WORK, CHUNK, Unmounted


def walk(nodes, path):
    node = ROOT
    for name in path.split(b"/")[1:]:
        node, _ = nodes.lookup(node, name)
    return node


def test_browsing_keeps_nothing_for_each_file_and_little_for_each_snapshot(fs):
    nodes, file = Nodes(fs.vfs), fs.file()
    for number in range(150):
        fs.writing.write(file, 0, b"%03d" % number)
        snapshots.take(fs.store, str(number))
    gc.collect()
    before = sum(isinstance(each, Listings) for each in gc.get_objects())
    tops = [nodes.lookup(FOLDER, b"%d" % number)[0] for number in range(150)]
    files = [nodes.lookup(top, b"file")[0] for top in tops]
    assert [bytes(nodes.read(node, 0, 9)) for node in files] == [b"%03d" % number for number in range(150)]
    assert files == [walk(nodes, b"/.snapshots/%d/file" % number) for number in range(150)]
    assert sum(isinstance(each, Listings) for each in gc.get_objects()) <= before + 64
    assert not fs.vfs.holds


def test_a_node_of_a_deleted_snapshot_never_comes_back(fs):
    nodes, stale = Nodes(fs.vfs), []
    fs.file(content=b"text")
    snapshots.take(fs.store, "kept")
    kept = walk(nodes, b"/.snapshots/kept/file")
    for _ in range(3):
        snapshots.take(fs.store, "name")
        fresh = [walk(nodes, b"/.snapshots/name"), walk(nodes, b"/.snapshots/name/file")]
        for node in stale:
            with pytest.raises(OSError, match=os.strerror(errno.ESTALE)):
                nodes.inode(node)
        snapshots.remove(fs.store, ["name"])
        stale += fresh
    assert len({kept, *stale}) == 7 and bytes(nodes.read(kept, 0, 9)) == b"text"


@pytest.mark.parametrize("work", [work for work in BACKGROUND_WORK if work is not Unmounted.reopen])
def test_a_copy_back_into_the_same_file_outlives_the_snapshot(fs, work):
    nodes, old = Nodes(fs.vfs), b"".join(bytes([n]) * CHUNK for n in range(1, 4)) + b"end"
    file = fs.file(content=old)
    snapshots.take(fs.store, "then")
    fs.writing.write(file, CHUNK - 1, bytes(CHUNK + 2))
    work(fs)
    assert nodes.copy(walk(nodes, b"/.snapshots/then/file"), 0, file, 0, 1 << 20) == len(old)
    snapshots.remove(fs.store, ["then"])
    fs.lifetimes.sweep()
    work(fs)
    assert fs.read(file) == old and nodes.lookup(ROOT, b".snapshots") is None
