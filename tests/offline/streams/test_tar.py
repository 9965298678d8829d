import gzip
import os
import tarfile
from functools import reduce

import pytest

from squashfs_py.errors import StoreError
from squashfs_py.offline.pack.dry_run import dry_run
from squashfs_py.store.ingest import ingest
from tests.offline.packing import (
    ACL,
    MIB,
    contents,
    describe_store,
    inode_at,
    make_odd_tree,
    packed,
    prose,
    write_files,
)
from tests.offline.streams.making import newc, tar_member, tar_of
from tests.support import describe_tree, run

END = bytes(1024)
A, B = tar_member("a", b"1"), tar_member("b", b"2")


@pytest.mark.parametrize("form", ["1.0", "0.1", "0.0", "gnu"])
def test_keeps_all_that_gnu_tar_wrote(tmp_path, store, form):
    tree = make_odd_tree(tmp_path / "tree", with_socket=False)
    expected = describe_tree(tree)
    flags = ["--format=pax", f"--sparse-version={form}", "--xattrs", "--xattrs-include=*"]
    if form == "gnu":
        flags = ["--format=gnu"]
        for row in expected.values():
            row.update(xattrs={}, mtime=row["mtime"] // 10**9 * 10**9)
    run("tar", "-cSf", tmp_path / "archive", *flags, "-C", tree, ".")
    assert not packed(tmp_path / "archive", store).skipped
    assert describe_store(store) == expected
    assert inode_at(store, "holes").held < 1.1 * MIB


def test_access_lists_and_attributes_in_other_dialects(pack_bytes, store):
    acl = "user::rw-,group::r--,other::---,user:someone:r--:1234,mask::r--"
    headers = {"SCHILY.acl.access": acl, "LIBARCHIVE.xattr.user.a%20b": "AP8", "atime": "1.5"}
    pack_bytes(tar_of(("a", {"pax_headers": headers})))
    assert describe_store(store)[b"a"]["xattrs"] == {"system.posix_acl_access": ACL, "user.a b": b"\0\xff"}
    assert inode_at(store, "a").atime == 1_500_000_000


def test_an_archive_past_a_limit_is_refused(pack_bytes):
    huge = tarfile.TarInfo("x")
    huge.type, huge.size = tarfile.XHDTYPE, 1 << 32
    for data, words in [
        (huge.tobuf(), "limit of 8 MiB"),
        (tarfile.TarInfo.create_pax_global_header({"path": "x" * 5000}), "global headers"),
        (b"\x28\xb5\x2f\xfd\0\xa8\1\0\0", "limit of 1 GiB"),
        (
            tar_of(("f", {"pax_headers": {"GNU.sparse.size": "9", "GNU.sparse.map": "5,0,1,0"}})),
            "out of order",
        ),
        (reduce(lambda data, _: gzip.compress(data), range(3), tar_of()), "more than 2 times"),
        (gzip.compress(b"text"), "holds no tar"),
    ]:
        with pytest.raises(StoreError, match=words):
            pack_bytes(data)


@pytest.mark.parametrize(
    "command",
    [
        *(f"tar -cf archive --format={form} -C tree ." for form in ("v7", "oldgnu", "ustar")),
        *(f"bsdtar -cf archive --format={form} -C tree ." for form in ("v7", "ustar", "gnutar", "pax")),
        "tar -cf archive -g snapshot -V label -C tree .",
        "tar -cf archive -g snapshot -V label --format=pax -C tree .",
    ],
)
def test_every_form_that_the_tools_write(tmp_path, store, command):
    tree = write_files(tmp_path / "tree", {"d/é": prose(1, 700), "d/._é": b"\0\5\x16\7"})
    os.link(tree / "d/é", tree / "again")
    (tree / "link").symlink_to("d")
    for path in tree.rglob("*"):
        os.utime(path, (1, 1_700_000_001), follow_symlinks=False)
    run(*command.split(), cwd=tmp_path)
    assert not packed(tmp_path / "archive", store).skipped
    assert describe_store(store) == describe_tree(tree)


def test_what_bsdtar_says_of_holes_attributes_and_access_lists(tmp_path, store, pack_bytes, said):
    tree = make_odd_tree(tmp_path / "tree", with_socket=False)
    os.utime(tree / "empty", (1, 1))  # before 1970, bsdtar counts fractions from the wrong end
    run("setfacl", "-m", "u:7:rwx,g::r,d:g:8:r", tree / "a")
    pack_bytes(
        run("bsdtar", "-cf-", "--format=pax", "--acls", "--xattrs", "-C", tree, ".", text=False).stdout
    )
    assert not said
    assert describe_store(store) == describe_tree(tree)


def pax(**records):
    return tar_member(
        "x", b"".join(b"%d %s=%s\n" % (5 + len(k) + len(v), k.encode(), v) for k, v in records.items()), b"x"
    )


SIZE = {124: b"%011o\0" % 700}
ODD = {
    "no end": (A + B, "no end mark"),
    "no end and no padding": (A + B[:513], "no end mark"),
    "one block at the end": (A + B + END[:512], ""),
    "junk after the end": (A + B + END + b"signature", "is no archive"),
    "two in a row": (A + END + B + END, "more files follow"),
    "junk after gzip": (gzip.compress(A + B + END) + b"signature", "is no archive"),
    "gzip twice": (gzip.compress(gzip.compress(A + B + END)), ""),
    "an unknown type": (tar_member("a", b"1", b"Q") + B + END, "type 'Q'"),
    "a contiguous file": (tar_member("a", b"1", b"7") + B + END, ""),
    "junk in a number": (tar_member("a", b"1", at={108: b"nobody\0", 136: b"-1\0"}) + B + END, ""),
    "a negative owner": (tar_member("a", b"1", at={108: b"\xff" * 7 + b"\xfe"}) + B + END, ""),
    "a huge owner": (pax(uid=b"99999999999") + A + B + END, "becomes 65534"),
    "a time in other words": (pax(mtime=b"1.5e+09") + A + B + END, ""),
    "a long comment": (tarfile.TarInfo.create_pax_global_header({"comment": "x" * 9999}) + A + B + END, ""),
    "a link with a size": (A + B + tar_member("a", b"", b"1", SIZE | {157: b"a"}) + END, ""),
    "a folder with a size": (A + tar_member("./", b"", b"5", SIZE) + B + END, ""),
    "an old folder with a size": (tar_member("./", b"", b"\0", SIZE) + A + B + END, ""),
    "Solaris's access list": (
        tar_member("a", b"1000003\0user::rw-,group::r--,other:r--\0", b"A") + A + B + END,
        "",
    ),
}


@pytest.mark.parametrize(("data", "warning"), ODD.values(), ids=ODD)
def test_odd_tars_whose_files_another_tar_gets(pack_bytes, store, said, tmp_path, data, warning):
    assert not pack_bytes(data).skipped
    assert contents(store) == {"a": b"1", "b": b"2"}
    assert [warning in line for line in said] == [True] * bool(warning)
    for program in "bsdtar", "tar":
        run(program, "-xf", "archive", "--ignore-zeros", cwd=tmp_path, status=None)
        if (tmp_path / "b").exists():
            break
    assert (tmp_path / "a").read_bytes() + (tmp_path / "b").read_bytes() == b"12"


@pytest.mark.parametrize(
    "data", [A, gzip.compress(A), A + END + B + END, A + END + b"junk", newc(("a", b"1"))[:116]]
)
def test_after_a_doubtful_end_delete_removes_nothing(pack_bytes, store, said, data):
    pack_bytes(tar_of(("old", b"old")))
    assert pack_bytes(data, delete=True, how=dry_run).would_delete == []
    assert not pack_bytes(data, delete=True).skipped
    assert (contents(store)["a"], contents(store)["old"]) == (b"1", b"old")
    assert said[0].endswith("--delete removes nothing")


def test_what_a_failed_tar_writes_deletes_nothing(pack_bytes, store, said):
    pack_bytes(tar_of(("old", b"old")))
    pack_bytes(run("bsdtar", "-cf", "-", "@missing", status=1, text=False).stdout, delete=True)
    assert contents(store) == {"old": b"old"}
    assert said[0].endswith("it holds nothing; --delete removes nothing")


@pytest.mark.parametrize("form", ["gnu", "pax"])
def test_the_last_volume_deletes_nothing_of_the_first(tmp_path, store, form):
    files = {name: prose(ord(name), 30_000) for name in "abc"}
    packed(tree := write_files(tmp_path / "tree", files), store)
    run("tar", f"--format={form}", "-cM", "-L50", "-f../1.tar", "-f../2.tar", *files, cwd=tree)
    packed(tmp_path / "2.tar", store, delete=True)
    assert contents(store).items() >= files.items()


def test_a_checksum_that_comes_after_a_commit_still_guards_the_store(pack_bytes, store, monkeypatch):
    monkeypatch.setattr(ingest, "_BATCH_CHUNKS", 1)
    pack_bytes(tar_of(("a", b"good")))
    data = gzip.compress(tar_of(("a", b"good"), ("b", prose(1, 3 * MIB))), 0)
    with pytest.raises(StoreError, match="damaged"):
        pack_bytes(data.replace(b"good", b"gone"))
    assert contents(store) == {"a": b"good"}
    pack_bytes(data)
    assert contents(store) == {"a": b"good", "b": prose(1, 3 * MIB)}


def test_a_missing_end_is_a_warning_on_the_command_line(tmp_path):
    done = run("sqpack", "-", tmp_path / "store", input=A, text=False)
    assert done.stderr == b"sqpack: stdin: it has no end mark, so it may be cut short\n"


def test_a_header_wiped_by_zeros_is_damage_and_no_end(pack_bytes, store):
    pack_bytes(tar_of(("a", b"old")))
    with pytest.raises(StoreError, match="a header is damaged"):
        pack_bytes(A + bytes(512) + B[512:] + tar_member("c") + END)
    assert contents(store) == {"a": b"old"}


@pytest.mark.parametrize("piped", [False, True])
def test_only_zeros_are_an_empty_tar(pack_bytes, store, piped):
    with pytest.raises(StoreError, match="is neither"):
        pack_bytes(bytes(32768) + b"\1CD001", piped=piped)
    assert not store.exists()
    assert pack_bytes(gzip.compress(END), piped=piped).files == 0


def test_a_hard_link_that_brings_data_becomes_a_copy(pack_bytes, store):
    pack_bytes(B + pax(mtime=b"1234") + tar_member("c", b"2", b"1", {157: b"b"}) + A + END)
    assert contents(store) == {"a": b"1", "b": b"2", "c": b"2"}


def test_a_download_that_is_still_zeros_deletes_nothing(pack_bytes, store, said):
    pack_bytes(tar_of(("old", b"old")))
    for data in bytes(20_000), A + bytes(2 << 20):
        pack_bytes(data, delete=True)
        assert "old" in contents(store)
        assert "more zeros than tar writes" in said[0]
    pack_bytes(A.ljust(1 << 20, b"\0"), delete=True)  # as `tar -b 2048` pads
    assert (contents(store), said) == ({"a": b"1"}, [])
