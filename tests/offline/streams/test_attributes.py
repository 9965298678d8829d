"""Attributes from other systems: none costs its file, and all that are listed can be copied."""

import os
import tarfile

import pytest

from squashfs_py.index import xattrs
from squashfs_py.offline.pack import archive_source
from tests.offline.packing import (
    ACL,
    describe_store,
)
from tests.offline.streams.making import FOLDER, link, tar_of
from tests.support import describe_tree, run


def with_attributes(attributes, **fields):
    records = {f"SCHILY.xattr.{name}": os.fsdecode(value) for name, value in attributes.items()}
    return {"pax_headers": records, **fields}


@pytest.mark.parametrize(
    "bad",
    [
        {"user.big": b"x" * 100_000},
        {"n" * 256: b""},
        {"user.sq.policy": b"?"},
        {"system.posix_acl_access": b"?"},
    ],
    ids=["large", "name", "policy", "list"],
)
def test_an_attribute_never_costs_its_file(pack_bytes, store, said, bad):
    fields = with_attributes(bad | {"user.good": b"1"})
    assert not pack_bytes(tar_of(("a", fields), ("b", fields))).skipped
    assert [row["xattrs"] for row in describe_store(store).values()] == [{"user.good": b"1"}] * 2
    assert ["left out" in line for line in said] == [True]


def test_a_value_too_large_for_linux_is_still_kept(pack_bytes, store, said):
    fork = {"com.apple.ResourceFork": b"x" * 70_000}
    pack_bytes(tar_of(("a", with_attributes(fork))))
    assert describe_store(store)[b"a"]["xattrs"] == fork
    assert ["extract --tar" in line for line in said] == [True]


def test_of_too_many_attributes_the_largest_goes(pack_bytes, store):
    pack_bytes(tar_of(("a", with_attributes({"user.a": b"x" * 60_000, "user.b": b"x" * 50_000}))))
    assert list(describe_store(store)[b"a"]["xattrs"]) == ["user.b"]


@pytest.mark.parametrize(
    "text",
    [
        "user::rw-\nuser:no-such-person:rwx\nuser:1234:r--\t#effective:r--\ngroup::r--\nmask::r--\nother::---\n",
        "u:1234:r,g:no-such-group:w",
    ],
)
def test_an_access_list_loses_only_the_unknown_name(pack_bytes, store, said, text):
    assert not pack_bytes(tar_of(("a", {"mode": 0o640, "pax_headers": {"SCHILY.acl.access": text}}))).skipped
    assert describe_store(store)[b"a"]["xattrs"] == {"system.posix_acl_access": ACL}
    assert ["no-such-" in line for line in said] == [True]


APPLE = {"com.apple.quarantine": b"0083;0;Safari;", "com.apple.metadata:kMDItemWhereFroms": b"bplist00\xff"}
ODD = {
    **{"clash": b"1", "user.clash": b"2", "x" * 255: b"3", "sq.policy": b"4", "user.": b"5"},
    **{"system.nfs4_acl": b"6", "security.capability": b"7", "system.posix_acl_access": b"8"},
}


@pytest.fixture
def foreign(pack_bytes, store, monkeypatch):
    """A store that holds them unchecked, as release 0.1.0 wrote it."""
    monkeypatch.setattr(
        archive_source, "with_xattrs", lambda inode, given, warn: inode._replace(xattrs=xattrs.pack(given))
    )
    pack_bytes(
        tar_of(
            ("file", with_attributes(APPLE)),
            ("folder", with_attributes(APPLE, **FOLDER)),
            ("link", with_attributes(APPLE | {"user.a": b""}, **link("file", tarfile.SYMTYPE))),
            ("odd", with_attributes(ODD)),
            (
                "fork",
                with_attributes({"com.apple.ResourceFork": b"x" * 70_000, "system.posix_acl_default": ACL}),
            ),
        )
    )
    return store


def attributes_in(top):
    return {name.decode(): row["xattrs"] for name, row in describe_tree(top).items()}


def test_all_that_is_listed_can_be_read_and_copied(foreign, new_mount, tmp_path):
    mount = new_mount(foreign).start()
    shown = attributes_in(mount.path)
    assert shown["file"] == shown["folder"] == {f"user.{name}": value for name, value in APPLE.items()}
    assert sorted(shown["odd"].values()) == sorted(ODD.values())
    assert (shown["odd"]["user.clash"], shown["link"]) == (b"2", {})
    run("rsync", "-aX", f"{mount.path}/", tmp_path / "copy")
    run("sqstore", "extract", foreign, tmp_path / "out")
    assert attributes_in(tmp_path / "copy") == attributes_in(tmp_path / "out") == shown

    os.setxattr(mount / "file", "user.com.apple.quarantine", b"new", os.XATTR_REPLACE)
    assert attributes_in(mount.path)["file"] == shown["file"] | {"user.com.apple.quarantine": b"new"}
    for name in shown["folder"]:
        os.removexattr(mount / "folder", name)
    assert os.listxattr(mount / "folder") == []
    os.chmod(mount / "odd", 0o600)


def test_a_tar_gives_them_back_under_their_own_names(foreign, tmp_path):
    run("sqstore", "extract", foreign, "--tar", tmp_path / "out.tar")
    with tarfile.open(tmp_path / "out.tar") as archive:
        assert set(archive.getmember("file").pax_headers) == {f"SCHILY.xattr.{name}" for name in APPLE}
