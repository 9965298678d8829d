import bz2
import gzip
import io
import lzma
import os
import random
import stat
import struct
import tarfile
import zipfile
from functools import reduce

import pytest

from sqcodecs.algorithms.zstd import library as zstd
from squashfs_py.errors import StoreError
from squashfs_py.offline.pack.dry_run import dry_run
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
from tests.support import describe_tree, run

COMPRESSORS = {
    "plain": bytes,
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": zstd.compress,
}
FOLDER = {"type": tarfile.DIRTYPE}


def link(target, kind=tarfile.LNKTYPE):
    return {"type": kind, "linkname": target}


def tar_of(*members):
    """Each member is a name, and its content or its header's fields."""
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for name, what in members:
            header = tarfile.TarInfo(name)
            content = what if isinstance(what, bytes) else b""
            for field, value in ({"size": len(what)} if what is content else what).items():
                setattr(header, field, value)
            archive.addfile(header, io.BytesIO(content))
    return buffer.getvalue()


def zip_of(files, method=zipfile.ZIP_DEFLATED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


@pytest.fixture
def pack_bytes(tmp_path, store):
    def pack(data, **options):
        (tmp_path / "archive").write_bytes(data)
        return packed(tmp_path / "archive", store, **options)

    return pack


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


@pytest.mark.parametrize("compress", COMPRESSORS.values(), ids=COMPRESSORS)
def test_compression_is_recognised_by_content(pack_bytes, store, compress):
    files = {"a": prose(1, 300_000), "PK\3\4": b"b"}
    data = tar_of(*files.items())
    pack_bytes(compress(data[:700]) + compress(data[700:]) + bytes(8))
    assert contents(store) == files


@pytest.mark.parametrize("compress", COMPRESSORS.values(), ids=COMPRESSORS)
def test_a_truncated_archive_is_an_error_and_deletes_nothing(pack_bytes, store, compress):
    pack_bytes(tar_of(("old", b"old")))
    files = {"a": prose(1, 512), "b": prose(2, 2000)}
    data = compress(tar_of(*files.items())[:4096])
    for length in {0, 9, 512, 1100, 2000, min(len(data) - 1, 3500)} & set(range(len(data))):
        with pytest.raises(StoreError, match=r"cut short|empty|neither"):
            pack_bytes(data[:length], delete=True)
        assert contents(store)["old"] == b"old"
        assert all(content == files.get(name, b"old") for name, content in contents(store).items())


def test_a_failed_checksum_keeps_the_last_files_out(pack_bytes, store):
    pack_bytes(tar_of(("a", b"old")))
    data = gzip.compress(tar_of(("a", b"A" * MIB)), 0).replace(b"AAAA", b"AABA", 1)
    with pytest.raises(StoreError, match="damaged"):
        pack_bytes(data)
    assert contents(store) == {"a": b"old"}


def test_nothing_escapes(pack_bytes, store, tmp_path):
    pack_bytes(tar_of(("secret", b"s"), ("in/old", b"o")))
    report = pack_bytes(
        tar_of(
            ("../up", b"x"),
            ("a/../../up", b"x"),
            ("/absolute", b"kept inside"),
            ("out", link("..", tarfile.SYMTYPE)),
            ("out/secret", b"x"),
            ("h1", link("../secret")),
            ("h2", link("out/secret")),
            ("h3", link("old")),
            ("h4", link(".")),
            (".", b"x"),
        ),
        into=b"in",
    )
    assert len(report.skipped) == 8
    assert contents(store) == {
        "secret": b"s",
        "in": None,
        "in/old": b"o",
        "in/absolute": b"kept inside",
        "in/out": b"..",
    }


def test_a_later_member_replaces_an_earlier_one(pack_bytes, store):
    report = pack_bytes(
        tar_of(
            *[("a", b"first"), ("h", link("a")), ("a", b"second"), ("a", link("a"))],
            *[("b", b"file"), ("b", FOLDER), ("b/c", b"below"), ("b", b"refused")],
            *[("e", FOLDER), ("e", b"file"), ("e/f", b"refused")],
            *[("s", link("a", tarfile.SYMTYPE)), ("s", b"not through the link")],
        )
    )
    assert len(report.skipped) == 2
    expected = {"a": b"second", "h": b"first", "b": None, "b/c": b"below", "e": b"file"}
    assert contents(store) == expected | {"s": b"not through the link"}


@pytest.mark.parametrize("seed", range(6))
def test_any_order_of_members_gives_what_a_rehearsal_counts(pack_bytes, store, seed):
    rng = random.Random(seed)

    def path():
        return "/".join(rng.choices("ab", k=rng.randint(1, 3)))

    for delete in False, True, True:
        kinds = [b"", b"x", b"y" * 99, FOLDER, link("x", tarfile.SYMTYPE)]
        data = tar_of(*[(path(), rng.choice([*kinds, link(path()), link(path())])) for _ in range(25)])
        rehearsed, report = pack_bytes(data, delete=delete, how=dry_run), pack_bytes(data, delete=delete)
        assert (rehearsed.files, rehearsed.deleted, rehearsed.skipped) == (
            report.files,
            report.deleted,
            report.skipped,
        )
        describe_store(store)


def test_delete_mirrors_an_archive(pack_bytes, store):
    pack_bytes(tar_of(("d/gone", b"1"), ("d/stays", b"2"), ("e/f", b"3"), ("x.log", b"4"), ("t", b"file")))
    pack_bytes(tar_of(("d/stays", b"new"), ("t/u", b"5")), delete=True, exclude=["*.log"])
    assert contents(store) == {"d": None, "d/stays": b"new", "x.log": b"4", "t": None, "t/u": b"5"}


@pytest.mark.parametrize(
    "member",
    [
        ("n" * 256, b""),
        ("d/" * 2048 + "f", b""),
        ("f", link("", tarfile.SYMTYPE)),
        ("f", {"type": b"M"}),
        ("f", {"pax_headers": {"path": "a\0b"}}),
        ("f", {"pax_headers": {"GNU.sparse.size": str(1 << 60)}}),
    ],
)
def test_a_member_past_a_limit_is_skipped(pack_bytes, store, member):
    assert len(pack_bytes(tar_of(member, ("good", b"x"))).skipped) == 1
    assert contents(store) == {"good": b"x"}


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
        (reduce(lambda data, _: gzip.compress(data), range(5), tar_of()), "more than 4 times"),
        (gzip.compress(b"text"), "holds no tar"),
    ]:
        with pytest.raises(StoreError, match=words):
            pack_bytes(data)


@pytest.mark.parametrize("method", [0, 8, 12, 14])
def test_every_zip_method(pack_bytes, store, method):
    files = {"é": prose(1, MIB + 5), "empty": b""}
    assert not pack_bytes(zip_of(files, method)).skipped
    assert contents(store) == files


def test_keeps_what_info_zip_wrote(tmp_path, store):
    tree = write_files(tmp_path / "tree", {"d/a": prose(1, 999), os.fsdecode(b"\xff\\"): b"odd"})
    (tree / "link").symlink_to("d/a")
    os.chown(tree / "d/a", 70000, 5)
    os.chmod(tree / "d/a", 0o751)
    for path in tree.rglob("*"):
        os.utime(path, (1, 1_700_000_001), follow_symlinks=False)
    run("zip", "-qry", tmp_path / "a.zip", ".", cwd=tree)
    packed(tmp_path / "a.zip", store)
    assert describe_store(store) == describe_tree(tree)


def test_a_zip_from_windows(pack_bytes, store):
    entry = zipfile.ZipInfo("dir\\caf?")
    entry.create_system = 0
    entry.extra = struct.pack("<HH4xHHQ16x", 10, 32, 1, 24, 116444736 * 10**9 + 7)
    pack_bytes(zip_of({entry: b"x"}).replace(b"caf?", b"caf\x82"))
    inode = inode_at(store, "dir/café")
    assert (inode.mode, inode.mtime) == (stat.S_IFREG | 0o644, 700)


def test_bad_zips(pack_bytes, store):
    data = zip_of({"bad": b"AAAA", "a/../../up": b"x", "good": b"x"}, zipfile.ZIP_STORED)
    assert len(pack_bytes(data.replace(b"AAAA", b"AABA")).skipped) == 2
    assert contents(store) == {"good": b"x"}
    with pytest.raises(StoreError, match="cut short"):
        pack_bytes(data[:-30])
    last = data.rindex(b"PK\1\2")
    with pytest.raises(StoreError, match="overlap"):
        pack_bytes(data[: last + 42] + bytes(4) + data[last + 46 :])
