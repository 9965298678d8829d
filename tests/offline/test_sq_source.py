import gzip
import os
import stat

import pytest

from sqcodecs import compress
from sqcodecs.archive.description import pack_entries
from sqcodecs.archive.members import BLOB, UNREAD
from sqcodecs.frame.header import Header
from squashfs_py.errors import StoreError
from tests.frozen.samples import V1
from tests.offline.packing import (
    MIB,
    assert_options_work,
    contents,
    describe_store,
    inode_at,
    make_odd_tree,
    packed,
    prose,
    write_files,
)
from tests.support import describe_tree, run
from tools.archive_seeds.sq import entry, sq_of
from tools.samples.expected import digest, load


def sqz(source, archive):
    run("sqz", "compress", source, "--profile", "fast", "-o", archive)
    return archive


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


@pytest.fixture
def pack_bytes(tmp_path, store):
    def pack(data, **options):
        (tmp_path / "own name.sq").write_bytes(data)
        return packed(tmp_path / "own name.sq", store, **options)

    return pack


def test_keeps_all_that_sqz_wrote(tmp_path, store):
    tree = make_odd_tree(tmp_path / "tree", with_socket=False)
    for name in "char", "block", "link-again":
        os.unlink(tree / name)
    write_files(tree, {"copy": prose(1, 5000)})
    os.link(tree / "copy", tree / "link to a copy")
    os.chmod(tree, 0o711)
    assert not packed(sqz(tree, tmp_path / "tree.sq"), store).skipped
    assert describe_store(store) == {name: row | {"xattrs": {}} for name, row in describe_tree(tree).items()}
    assert inode_at(store, "").mode == stat.S_IFDIR | 0o711


def test_the_released_tree(tmp_path, store):
    assert not packed(V1 / "sq/archive.sq", store).skipped
    run("sqz", "decompress", V1 / "sq/archive.sq", "-o", tmp_path / "out")
    found, restored = describe_store(store), describe_tree(tmp_path / "out")
    assert found.keys() == restored.keys()
    for name, row in restored.items():
        assert all(found[name][key] == row[key] for key in ("content", "same_as", "links")), name
    for line in load(V1 / "expected/archive.jsonl"):
        inode = inode_at(store, line["names"][0].encode("latin-1"))
        assert (inode.mode, inode.mtime) == (line["mode"], line["mtime"])


def test_the_released_files(store):
    lines = load(V1 / "expected/sq.jsonl")
    for line in lines:
        packed(V1 / "sq" / line["file"], store, into=line["file"].encode())
    found = {name.split("/")[0]: digest(bytes(data)) for name, data in contents(store).items() if "/" in name}
    assert found == {line["file"]: line["sha256"] for line in lines}


def test_the_options_of_sqpack(tmp_path):
    assert_options_work(tmp_path, sqz)


def test_copies_and_links_outlive_an_excluded_original(tmp_path, store):
    tree = write_files(
        tmp_path / "tree", {"a": b"same", "b": b"same", "big": prose(1, 3 * MIB), "z": b"last"}
    )
    for original, name in ("a", "c"), ("a", "d"), ("big", "e"):
        os.link(tree / original, tree / name)
    assert not packed(sqz(tree, tmp_path / "tree.sq"), store, exclude=["a", "big"]).skipped
    assert contents(store) == {name: (tree / name).read_bytes() for name in "bcdez"}
    assert [inode_at(store, name).links for name in "bcde"] == [1, 2, 2, 1]


def test_a_single_file_has_its_name_and_the_mode_and_time_of_the_archive(tmp_path, store):
    source = write_files(tmp_path, {"dump.sql": prose(1, 3 * MIB)}) / "dump.sql"
    os.chmod(source, 0o640)
    os.utime(source, ns=(1, 12345))
    packed(sqz(source, tmp_path / "other.sq"), store)
    assert contents(store) == {"dump.sql": source.read_bytes()}
    assert (inode_at(store, "dump.sql").mode & 0o777, inode_at(store, "dump.sql").mtime) == (0o640, 12345)


@pytest.mark.parametrize("name", [b"", b"..", b"../x"])
@pytest.mark.parametrize("content", [b"", bytes(10240), gzip.compress(b"no tar"), b"\x1f\x8b\x08 not gzip"])
def test_a_file_without_a_sound_name_takes_that_of_the_archive(pack_bytes, store, name, content):
    pack_bytes(sq_of(Header(name), content))
    assert contents(store) == {"own name": content}


def test_joined_files_from_a_pipe_are_one(store):
    run("sqpack", "-", store, input=compress(b"one ") + compress(b"two"), text=False)
    assert contents(store) == {"data": b"one two"}
    assert inode_at(store, "data").mode == stat.S_IFREG | 0o644


@pytest.mark.parametrize("form", ["pax", "newc"])
def test_a_tar_or_a_cpio_inside_is_unpacked(tmp_path, store, form):
    tree = write_files(tmp_path / "tree", {"a/b": b"data"})
    run("bsdtar", "-cf", tmp_path / "inner", "--format", form, "-C", tree, ".")
    packed(sqz(tmp_path / "inner", tmp_path / "inner.sq"), store)
    assert contents(store) == {"a": None, "a/b": b"data"}


def test_hostile_entries_are_skipped(pack_bytes, store):
    entries = [
        entry(b"", stat.S_IFDIR),
        entry(b"../up"),
        entry(b"link", stat.S_IFLNK, b"/"),
        entry(b"link/in"),
    ]
    entries += [entry(b"early", target=b"sound"), entry(b"unread"), entry(b"sound")]
    members = BLOB, b"1", BLOB, b"2", UNREAD, BLOB, b"3"
    assert len(pack_bytes(sq_of(Header(b"", True), pack_entries(entries), *members)).skipped) == 3
    assert contents(store) == {"link": b"/", "sound": b"3"}


def test_too_many_entries_are_refused(pack_bytes, monkeypatch):
    monkeypatch.setattr("squashfs_py.offline.pack.archives.sq._MAX_ENTRIES", 3)
    with pytest.raises(StoreError, match="limit of 3 files"):
        pack_bytes(
            sq_of(
                Header(b"", True), pack_entries([entry(b"", stat.S_IFDIR), *[entry(b"a", stat.S_IFIFO)] * 3])
            )
        )


def test_any_damage_is_refused_before_a_store_is_made(pack_bytes, store):
    data = sq_of(Header(b"", True), pack_entries([entry(b"", stat.S_IFDIR), entry(b"a")]), BLOB, b"data")
    for at in range(4, len(data)):
        for damaged in data[:at], data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]:
            with pytest.raises(StoreError, match="damaged"):
                pack_bytes(damaged)
    assert not store.exists()
