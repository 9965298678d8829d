"""`user.sq.*`, and the mount options that choose algorithms."""

import os
import random
from pathlib import Path

from sqcodecs.registry import CODECS
from tests.mount.calls import refused, uncached
from tools.samples.containers import jpeg

COMPUTED = ["user.sq.algorithm", "user.sq.ratio", "user.sq.stored_size"]
POLICY = "user.sq.policy"


def text(seed):
    """Skewed enough for every algorithm to shrink it."""
    return b"".join(random.Random(seed).choices([b"\0\0\0\1", b"\1\1\0", b"\2\0\0", b"\3\n"], k=6000))


def algorithm(path):
    return os.getxattr(path, "user.sq.algorithm").decode()


def test_a_file_tells_its_algorithm_size_and_ratio(here):
    Path("text").write_bytes(text(0))
    Path("noise").write_bytes(random.Random(0).randbytes(9000))
    Path("empty").touch()
    stored = int(os.getxattr("text", "user.sq.stored_size"))
    assert algorithm("text") != "raw" == algorithm("noise") == algorithm("empty")
    assert 0 < stored < len(text(0)) / 2
    assert float(os.getxattr("text", "user.sq.ratio")) == round(len(text(0)) / stored, 2)
    with refused("ENODATA"):
        algorithm(".")


def test_computed_attributes_are_unlisted_and_ignore_changes(here):
    Path("file").write_bytes(text(1))
    before = [os.getxattr("file", name) for name in COMPUTED]
    for name in COMPUTED:
        os.setxattr("file", name, b"raw")
        os.removexattr("file", name)
    assert [os.getxattr("file", name) for name in COMPUTED] == before
    assert os.listxattr("file") == []


def test_one_store_holds_every_algorithm(mount):
    contents = {codec.name: text(2) for codec in CODECS} | {"jpeg": jpeg(40, 40)}
    for codec in CODECS:
        (mount / codec.name).write_bytes(contents[codec.name])
        os.setxattr(mount / codec.name, POLICY, codec.name.encode())
    mount.restart("ro,list_info")
    for codec in CODECS:
        assert algorithm(mount / codec.name) == codec.name
        assert uncached(mount / codec.name) == contents[codec.name]
        assert sorted(os.listxattr(mount / codec.name)) == sorted([*COMPUTED, POLICY])
    assert os.listxattr(mount.path) == []


def test_a_policy_re_encodes_a_file_and_holds_for_later_writes(here):
    Path("file").write_bytes(text(3))
    mtime = os.stat("file").st_mtime_ns
    for name in "bzip2", "lz4":
        os.setxattr("file", POLICY, name.upper().encode())
        assert algorithm("file") == os.getxattr("file", POLICY).decode() == name
    assert (uncached("file"), os.stat("file").st_mtime_ns) == (text(3), mtime)
    Path("file").write_bytes(text(4))
    with refused("EINVAL"):
        os.setxattr("file", POLICY, b"no such thing")
    assert algorithm("file") == "lz4"
    os.removexattr("file", POLICY)
    with refused("ENODATA"):
        os.getxattr("file", POLICY)


def test_files_are_under_the_policy_of_their_directory(here):
    Path("older").write_bytes(text(5))
    os.setxattr(".", POLICY, b"lzw")
    os.makedirs("a/b")
    Path("a/b/newer").write_bytes(text(5))
    assert algorithm("older") == "lzw" == algorithm("a/b/newer")
    assert os.getxattr("a/b/newer", POLICY) == b"lzw"
    assert (os.listxattr("."), os.listxattr("a/b/newer")) == ([POLICY], [])
    os.removexattr(".", POLICY)
    assert algorithm("older") == algorithm("a/b/newer") != "lzw"


def test_the_codec_option_holds_for_new_files_without_a_policy(new_mount):
    mount = new_mount().start("codec=deflate")
    for name in "plain", "own":
        (mount / name).write_bytes(text(6))
    os.setxattr(mount / "own", POLICY, b"lzma")
    mount.restart("codec=lz4")
    (mount / "later").write_bytes(text(6))
    assert [algorithm(mount / name) for name in ("plain", "own", "later")] == ["deflate", "lzma", "lz4"]
