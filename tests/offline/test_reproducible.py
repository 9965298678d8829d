import os
import random

import pytest

from squashfs_py.store.store import Store
from tests.offline.packing import MIB, contents, inode_at, make_odd_tree, packed, prose, write_files
from tests.support import assert_one_line, run

EPOCH = 1_750_000_000
BILLION = 10**9


def sqpack(*words, epoch=EPOCH, hash_seed=0, **options):
    environment = os.environ | {"SOURCE_DATE_EPOCH": str(epoch), "PYTHONHASHSEED": str(hash_seed)}
    return run("sqpack", *words, env=environment, **options)


def bytes_of(store):
    return {path.relative_to(store): path.read_bytes() for path in store.rglob("*") if path.is_file()}


def similar_files(top, count, seed):
    """The same files each time, made in an order of their own."""
    files = [(f"d{n % 7}/{n}.txt", prose(n % 5, 2500) + prose(n, 300)) for n in range(count)]
    random.Random(seed).shuffle(files)
    return write_files(top, dict(files))


@pytest.mark.parametrize(("profile", "count"), [("fast", 500), ("default", 500), ("max", 12)])
def test_order_cores_and_clock_leave_no_trace(tmp_path, profile, count):
    for seed, jobs in enumerate(["1", "5"]):
        tree = similar_files(tmp_path / f"tree{seed}", count, seed)
        sqpack(tree, tmp_path / f"store{seed}", "--profile", profile, "-j", jobs, hash_seed=seed)
    assert bytes_of(tmp_path / "store0") == bytes_of(tmp_path / "store1")
    run("sqstore", "check", tmp_path / "store0")


@pytest.mark.parametrize("into", ["", "a/new/folder"])
def test_a_copy_with_its_holes_filled_gives_the_same_store(tmp_path, into):
    tree = make_odd_tree(tmp_path / "tree")
    run("cp", "-a", "--sparse=never", tree, tmp_path / "copy")
    for name in "tree", "copy":
        sqpack(tmp_path / name, tmp_path / f"{name}.store", "--profile", "fast", "--into", into)
    assert bytes_of(tmp_path / "tree.store") == bytes_of(tmp_path / "copy.store")
    assert contents(tmp_path / "copy.store")[os.path.join(into, "holes")] == (tree / "holes").read_bytes()
    run("sqstore", "check", tmp_path / "copy.store")


def test_zeros_come_back_wherever_they_lie(tmp_path):
    lengths = 0, 1, 4095, 4096, 4097, MIB
    files = {f"{data}+{zeros}": b"x" * data + bytes(zeros) for data in lengths for zeros in lengths}
    packed(write_files(tmp_path / "tree", files), tmp_path / "store", epoch=0)
    assert contents(tmp_path / "store") == files


def test_an_archive_gives_the_same_store_from_a_file_and_from_a_pipe(tmp_path):
    tree = similar_files(tmp_path / "tree", 20, 0)
    run("tar", "-cf", tmp_path / "tree.tar", "-C", tree, "d1/1.txt", "d2")  # implies two folders
    sqpack(tmp_path / "tree.tar", tmp_path / "first")
    sqpack("-", tmp_path / "second", input=(tmp_path / "tree.tar").read_bytes(), text=False)
    assert bytes_of(tmp_path / "first") == bytes_of(tmp_path / "second")


def test_only_later_times_are_brought_back_to_the_epoch(tmp_path):
    tree = write_files(tmp_path / "tree", {"old": b"1", "new": b"2"})
    os.utime(tree / "old", ns=(7, 123_456_789))
    sqpack(tree, tmp_path / "store")
    for name, time in ("old", 123_456_789), ("new", EPOCH * BILLION), ("", EPOCH * BILLION):
        inode = inode_at(tmp_path / "store", name)
        assert (inode.atime, inode.mtime, inode.ctime) == (time, time, time)


def test_a_change_that_the_times_hide_is_still_packed(tmp_path):
    tree = write_files(tmp_path / "tree", {"file": b"one"})
    packed(tree, tmp_path / "store", epoch=0)
    packed(write_files(tree, {"file": b"two"}), tmp_path / "store", epoch=0)
    assert contents(tmp_path / "store") == {"file": b"two"}


def test_commits_keep_their_secret_salt_and_a_store_that_keeps_them_says_so(tmp_path):
    tree = write_files(tmp_path / "tree", {"file": b"one"})
    salts = []
    for store in tmp_path / "first", tmp_path / "second":
        assert not sqpack(tree, store).stderr
        with Store(str(store)) as reader:  # which keeps the commits from being removed
            assert_one_line(sqpack(tree, store, "--into", "again"), "not reproducible")
            salts += filter(None, [reader.packs[number].salt for number in reader.packs.numbers()])
    assert len(set(salts)) == len(salts) >= 2


@pytest.mark.parametrize("epoch", ["now", "-1", "1.5", "1e9", " 1", "\u0661", "1750000000000", "9" * 99])
def test_a_bad_epoch_is_refused_before_a_store_is_made(tmp_path, epoch):
    tree = write_files(tmp_path / "tree", {"file": b"one"})
    assert_one_line(sqpack(tree, tmp_path / "store", epoch=epoch, status=1), "SOURCE_DATE_EPOCH", "date +%s")
    assert not (tmp_path / "store").exists()


def test_an_empty_epoch_is_none(tmp_path):
    tree = write_files(tmp_path / "tree", {"file": b"one"})
    sqpack(tree, tmp_path / "store", epoch="")
    assert inode_at(tmp_path / "store", "file").mtime == (tree / "file").stat().st_mtime_ns
