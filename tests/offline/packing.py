"""Helpers for the tests of sqpack."""

import os
import random
import socket
import stat
import struct
from collections import Counter
from contextlib import chdir

from sqcodecs.policy import Policy
from squashfs_py.offline.pack.dry_run import dry_run
from squashfs_py.offline.pack.excludes import Excludes
from squashfs_py.offline.pack.run import PackOptions, open_source, pack
from squashfs_py.store.own_xattrs import kept_xattrs
from squashfs_py.store.store import Store

MIB = 1 << 20
ACL = struct.pack(
    "<I" + "HHI" * 5, 2, 1, 6, 2**32 - 1, 2, 4, 1234, 4, 4, 2**32 - 1, 16, 4, 2**32 - 1, 32, 0, 2**32 - 1
)


def packed(source, store, *, exclude=(), on_progress=lambda size: None, how=pack, profile="fast", **options):
    with open_source(str(source), str(store)) as opened:
        chosen = PackOptions(Policy(profile), Excludes(exclude), **options)
        return how(opened, str(store), chosen, on_progress=on_progress)


def describe_store(path):
    """As `describe_tree` would show a mount of it. Also checks that no row is unreachable and no count is off."""
    described, first_names = {}, {}
    with Store(str(path)) as store:
        nodes = sorted(store.tree.walk())
        names = Counter(node.number for node in nodes)
        subfolders = Counter(node.inode.parent for node in nodes[1:])
        for name, number, inode in nodes:
            assert inode.links == (2 + subfolders[number] if stat.S_ISDIR(inode.mode) else names[number]), (
                name
            )
            content = inode.target or None
            if stat.S_ISREG(inode.mode):
                content = bytearray(inode.size)
                for offset, data in store.extents(number, inode):
                    content[offset : offset + len(data)] = data
            described[name] = {
                "mode": inode.mode,
                "owner": (inode.uid, inode.gid),
                "mtime": inode.mtime,
                "device": inode.device,
                "links": inode.links,
                "same_as": first_names.setdefault(number, name),
                "content": content,
                "xattrs": {os.fsdecode(key): value for key, value in kept_xattrs(inode).items()},
            }
        orphans = {number for number, _ in store.index.orphans.items()}
        assert {number for number, _ in store.index.inodes.items()} == names.keys() | orphans
        assert {number for _, number in store.index.entries.items()} == names.keys() - {1}
    del described[b""]
    return described


def contents(store):
    return {os.fsdecode(name): row["content"] for name, row in describe_store(store).items()}


def inode_at(store, path):
    with Store(str(store)) as opened:
        return opened.tree.resolve(os.fsencode(path)).inode


def write_files(top, files):
    for name, content in files.items():
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).write_bytes(content)
    return top


def prose(seed, size):
    rng = random.Random(seed)
    words = [rng.randbytes(rng.randrange(1, 5)).hex() for _ in range(300)]
    return " ".join(rng.choices(words, k=size // 3 + 1)).encode()[:size].ljust(size)


def make_odd_tree(top, *, with_socket=True):
    """One of everything that a tree can hold."""
    assert os.geteuid() == 0, "these tests set owners and make devices, so they need root"
    files = {
        "empty": b"",
        "a/b/text": prose(1, 5000),
        "big": prose(2, 2 * MIB + 7),
        "acl": b"x",
        "n" * 255: b"n",
    }
    files |= {os.fsdecode(b"odd \xff\n,\\=%"): b"odd", "/".join(["deep" * 20] * 4): b"deep"}
    write_files(top, files)
    with open(top / "holes", "wb") as file:
        for offset in [*range(8192, 40 * 8192, 8192), MIB - 2, 5 * MIB]:
            file.seek(offset)
            file.write(b"data")
        file.truncate(8 * MIB)
    with open(top / "all-hole", "wb") as file:
        file.truncate(3 * MIB)
    os.link(top / "big", top / "a/big-again")
    os.symlink(b"../\xfe" + b"t" * 300, top / "a/link")
    os.link(top / "a/link", top / "link-again", follow_symlinks=False)
    os.mkfifo(top / "fifo")
    os.mknod(top / "char", stat.S_IFCHR | 0o600, os.makedev(1, 3))
    os.mknod(top / "block", stat.S_IFBLK | 0o600, os.makedev(259, 70000))
    if with_socket:
        with chdir(top), socket.socket(socket.AF_UNIX) as listener:
            listener.bind("socket")
    os.chown(top / "a/b/text", 3_000_000, 77)
    os.chmod(top / "a/b/text", 0o6751)
    os.chmod(top / "a/b", 0o1700)
    os.setxattr(top / "a/b/text", b"user.odd=%\xff", b"\0\n\xff")
    os.setxattr(top / "a", "user.empty", b"")
    os.setxattr(top / "a/link", "trusted.note", b"on a link", follow_symlinks=False)
    os.setxattr(top / "acl", "system.posix_acl_access", ACL)
    os.utime(top / "big", ns=(5, 1_700_000_000_123_456_789))
    os.utime(top / "empty", ns=(5, -1_000_000_001))
    return top


def assert_options_work(top, archive):
    """--exclude, --into, --dry-run, --delete and a second run, on what `archive(tree, path)` makes and returns."""
    store, files = top / "store", {"a/skip/x": prose(1, 900), "a/keep": prose(2, 900), "old": b"old"}
    first = archive(write_files(top / "first", files), top / "first.archive")
    assert not packed(first, store, exclude=["skip/"], into=b"in").skipped
    expected = {"in": None, "in/a": None, "in/a/keep": files["a/keep"], "in/old": b"old"}
    assert contents(store) == expected
    again = packed(first, store, exclude=["skip/"], into=b"in", delete=True)
    assert (again.files, again.deleted, again.algorithms) == (2, 0, {})
    second = archive(write_files(top / "second", {"a/keep": b"new"}), top / "second.archive")
    assert packed(second, store, into=b"in", delete=True, how=dry_run).would_delete == [b"old"]
    assert contents(store) == expected
    packed(second, store, into=b"in", delete=True)
    assert contents(store) == {"in": None, "in/a": None, "in/a/keep": b"new"}
