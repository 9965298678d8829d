import gzip
import lzma
import os
import stat
import struct

import pytest

from sqcodecs.algorithms.zstd import library as zstd
from squashfs_py.errors import StoreError
from squashfs_py.offline.pack.archives import cpio_links
from squashfs_py.offline.pack.dry_run import dry_run
from tests.offline.packing import (
    MIB,
    assert_options_work,
    contents,
    describe_store,
    inode_at,
    prose,
    write_files,
)
from tests.offline.streams.making import newc
from tests.support import describe_tree, run


def cpio_of(tree, *command):
    names = run("find", ".", "-depth", "-print0", cwd=tree, text=False).stdout
    return run(*command, input=names, cwd=tree, text=False).stdout


@pytest.mark.parametrize(
    ("program", "form"),
    [*(("cpio", form) for form in ("newc", "crc", "odc", "bin")), ("bsdcpio", "newc"), ("bsdcpio", "odc")],
)
def test_keeps_all_that_cpio_holds(tmp_path, pack_bytes, store, said, program, form):
    tree = write_files(
        tmp_path / "tree", {"d/text": prose(1, MIB + 1), "empty": b"", os.fsdecode(b"\xff\n"): b"odd"}
    )
    (tree / "link").symlink_to("d/text")
    os.mkfifo(tree / "fifo")
    os.mknod(tree / "socket", stat.S_IFSOCK | 0o600)
    os.mknod(tree / "char", stat.S_IFCHR | 0o600, os.makedev(1, 3))
    for name in "d/text", "empty", "link", "fifo":
        for again in "12":
            os.link(tree / name, tree / (name + again), follow_symlinks=False)
    os.chown(tree / "d/text", 60000, 77)
    os.chmod(tree / "d/text", 0o6751)
    for path in tree.rglob("*"):
        os.utime(path, (1, 1_700_000_001), follow_symlinks=False)
    pack_bytes(cpio_of(tree, program, "-o", "-0", "-H", form))
    assert not said
    assert describe_store(store) == describe_tree(tree)


def test_the_binary_form_of_a_big_endian_machine(pack_bytes, store):
    def header(name, size):
        return struct.pack(">8HIHI", 0o70707, 0, 1, 0o100640, 2, 3, 1, 0, 1 << 20, len(name), size) + name

    pack_bytes(header(b"a\0", 3) + b"abc\0" + header(b"TRAILER!!!\0", 0))
    assert contents(store) == {"a": b"abc"}
    assert inode_at(store, "a")[:7] == (0o100640, 2, 3, 1, 3, 10**9 << 20, 10**9 << 20)


def test_options(tmp_path):
    def archive(tree, path):
        path.write_bytes(gzip.compress(cpio_of(tree, "cpio", "-o", "-0", "-H", "newc")))
        return path

    assert_options_work(tmp_path, archive)


def test_an_initramfs_of_several_parts(pack_bytes, store, said):
    parts = [newc((f"{name}1", b"", 5, 3), (f"{name}2", name.encode(), 5, 3)) for name in "abcde"]
    old_lz4 = run("lz4", "-l", input=parts[2], text=False).stdout
    pack_bytes(
        parts[0]
        + bytes(300)
        + zstd.compress(parts[1])
        + old_lz4
        + bytes(5)
        + parts[3]
        + lzma.compress(parts[4])
    )
    assert not said
    assert contents(store) == {name + number: name.encode() for name in "abcde" for number in "12"}


def test_an_rpm(pack_bytes, store, tmp_path):
    header = struct.pack(">4s4xII", b"\x8e\xad\xe8\1", 1, 5) + bytes(16) + b"12345"
    lead = b"\xed\xab\xee\xdb\3".ljust(96, b"\0")
    pack_bytes(lead + header + bytes(3) + header + lzma.compress(newc(("./usr/a", b"1"))))
    assert run("bsdtar", "-xOf", tmp_path / "archive").stdout == "1"
    assert contents(store) == {"usr": None, "usr/a": b"1"}


@pytest.mark.parametrize(
    ("members", "expected"),
    [
        pytest.param([("a", b"1", 1, 2), ("b", b"", 1, 2)], {"a": "a1", "b": "a1"}, id="data first"),
        pytest.param([("a", b"", 1, 9), ("b", b"", 1, 9)], {"a": "a", "b": "a"}, id="no data"),
        pytest.param([("a", b"1", 1, 2), ("b", b"2", 1, 2)], {"a": "a1", "b": "b2"}, id="numbers collide"),
        pytest.param(
            [("a", b"", 1, 2), ("a", b"2"), ("b", b"1", 1, 2)],
            {"a": "a2", "b": "b1"},
            id="waiting name taken",
        ),
        pytest.param(
            [("a", b"1", 1, 2), ("a", b"2"), ("b", b"1", 1, 2)], {"a": "a2", "b": "b1"}, id="first name taken"
        ),
    ],
)
def test_hard_links(pack_bytes, store, members, expected):
    """Each name's file is given as its first name and its content."""
    assert not pack_bytes(newc(*members)).skipped
    rows = describe_store(store)
    assert {
        name.decode(): (row["same_as"] + row["content"]).decode() for name, row in rows.items()
    } == expected


@pytest.mark.parametrize("excluded", "ab")
def test_either_name_of_a_file_can_be_excluded(pack_bytes, store, excluded):
    assert not pack_bytes(newc(("a", b"", 1, 2), ("b", b"1", 1, 2)), exclude=[excluded]).skipped
    assert contents(store) == {"ab".replace(excluded, ""): b"1"}


def test_later_names_that_bring_the_data_do_not_need_the_first(pack_bytes, store):
    parts = [newc(*((name + part, part.encode(), 1, 3) for name in "abc")) for part in "12"]
    assert not pack_bytes(b"".join(parts), exclude=["a?"]).skipped
    assert contents(store) == {"b1": b"1", "c1": b"1", "b2": b"2", "c2": b"2"}
    assert describe_store(store)[b"c2"]["same_as"] == b"b2"


def test_a_failed_checksum_costs_one_file(pack_bytes, store):
    assert len(pack_bytes(newc(("a", b"zzz"), ("b", b"2"), form=2).replace(b"zzz", b"zyz")).skipped) == 1
    assert contents(store) == {"b": b"2"}


def test_a_cut_never_gives_a_wrong_file(pack_bytes, store):
    data = newc(("a", b"1"), ("b", b"", 1, 2), ("c", b"data", 1, 2))
    for length in 120, 227, 230, data.index(b"data") + 2:
        with pytest.raises(StoreError, match="cut short"):
            pack_bytes(data[:length])
        assert contents(store) == {"a": b"1"}


def test_unmatched_links_have_a_limit(pack_bytes, monkeypatch):
    monkeypatch.setattr(cpio_links, "_MEMORY", 20_000)
    matched = [(f"{number}{name}", b"", number, 2) for number in range(40) for name in "ab"]
    assert pack_bytes(newc(*matched), how=dry_run).files == 80
    with pytest.raises(StoreError, match="hard links are past the limit"):
        pack_bytes(newc(*matched[::2]), how=dry_run)
