import os
import random
import shutil
from functools import partial
from types import SimpleNamespace

import pytest

from squashfs_py.errors import StoreError
from squashfs_py.offline.pack import folder_source, names
from squashfs_py.offline.pack.dry_run import dry_run
from squashfs_py.offline.pack.run import PackOptions
from squashfs_py.store.store import Store
from squashfs_py.store.writable import WritableStore
from tests.offline.packing import (
    MIB,
    contents,
    describe_store,
    inode_at,
    make_odd_tree,
    packed,
    prose,
    write_files,
)
from tests.support import describe_tree


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


@pytest.fixture
def tree(tmp_path):
    return write_files(tmp_path / "tree", {"a": b"one", "d/b": b"two", "d/e/c": b"three"})


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr("tests.offline.packing.PackOptions", partial(PackOptions, batch=MIB))
    monkeypatch.setattr(names, "_MAX_UNCOMMITTED", 7)


def store_bytes(store):
    return {path.relative_to(store): path.read_bytes() for path in store.rglob("*") if path.is_file()}


def test_keeps_everything(tmp_path, store):
    tree = make_odd_tree(tmp_path / "tree")
    assert not packed(tree, store).skipped
    assert describe_store(store) == describe_tree(tree)
    assert inode_at(store, "all-hole").held == 0
    assert inode_at(store, "holes").held < 1.1 * MIB
    assert inode_at(store, "").mtime == tree.stat().st_mtime_ns


def test_a_second_run_reads_and_writes_nothing(tmp_path, store):
    tree = make_odd_tree(tmp_path / "tree")
    packed(tree, store)
    before = store_bytes(store)
    report = packed(tree, store, delete=True)
    assert (report.unchanged, report.bytes_read, report.deleted) == (report.files, 0, 0)
    assert store_bytes(store) == before


@pytest.mark.parametrize("profile", ["fast", "default"])
def test_any_number_of_jobs_gives_the_same_bytes(tmp_path, profile):
    files = {f"{n % 7}/{n}": prose(n % 90, 9000 + n) for n in range(350)} | {"big": prose(0, MIB + 9)}
    tree = write_files(tmp_path / "tree", files)
    for jobs in 1, 5:
        # The empty store's time can change the length of its rows, and so SQLite's layout.
        WritableStore(str(tmp_path / str(jobs)), create=True, created_at=1).close()
        packed(tree, tmp_path / str(jobs), jobs=jobs, profile=profile)
    assert store_bytes(tmp_path / "1") == store_bytes(tmp_path / "5")


def test_an_edit_that_hides_its_mtime_is_seen(tree, store):
    packed(tree, store)
    before = (tree / "a").stat()
    (tree / "a").write_bytes(b"ONE")
    os.utime(tree / "a", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert packed(tree, store).bytes_read == 3
    assert contents(store)["a"] == b"ONE"


def test_only_the_changed_chunk_of_a_large_file_is_encoded(tree, store):
    (tree / "big").write_bytes(prose(1, 3 * MIB))
    packed(tree, store)
    with open(tree / "big", "r+b") as file:
        file.write(b"new")
    assert packed(tree, store).bytes_shared == 2 * MIB
    assert describe_store(store) == describe_tree(tree)


@pytest.mark.parametrize("seed", range(4))
def test_delete_mirrors_any_changes(tree, store, seed, small_batches):
    rng = random.Random(seed)
    for _ in range(6):
        for _ in range(12):
            present = sorted(tree.rglob("*"))
            path = rng.choice([tree, *(each for each in present if each.is_dir())]) / rng.choice("abcd")
            if path.is_dir():
                shutil.rmtree(path)
            elif rng.random() < 0.3 and path.is_file():
                path.write_bytes(rng.randbytes(9))
                continue
            path.unlink(missing_ok=True)
            files = [each for each in present if each.is_file()]
            action = rng.randrange(6)
            if action < 2:
                path.mkdir()
            elif action == 2:
                path.symlink_to("nowhere")
            elif action == 3 and files:
                os.link(rng.choice(files), path)
            elif action < 5:
                path.write_bytes(rng.randbytes(rng.randrange(3) * 100))
        rehearsed = packed(tree, store, delete=True, how=dry_run)
        report = packed(tree, store, delete=True)
        assert describe_store(store) == describe_tree(tree)
        assert (rehearsed.files, rehearsed.unchanged, rehearsed.deleted) == (
            report.files,
            report.unchanged,
            report.deleted,
        )


def test_hard_links_are_made_and_broken_between_runs(tree, store):
    packed(tree, store)
    os.link(tree / "a", tree / "d/z")
    packed(tree, store)
    assert describe_store(store) == describe_tree(tree)
    shutil.copy2(tree / "a", tree / "copy")
    os.replace(tree / "copy", tree / "d/z")
    packed(tree, store)
    assert describe_store(store) == describe_tree(tree)


def test_without_delete_nothing_goes(tree, store):
    packed(tree, store)
    (tree / "a").unlink()
    shutil.rmtree(tree / "d")
    (tree / "d").write_bytes(b"a file now")
    ((path, reason),) = packed(tree, store).skipped
    assert path.endswith("/d") and "--delete" in reason
    assert contents(store).keys() == {"a", "d", "d/b", "d/e", "d/e/c"}


def test_delete_spares_what_is_excluded(tree, store):
    packed(tree, store)
    shutil.rmtree(tree / "d")
    assert packed(tree, store, delete=True, exclude=["c"]).deleted == 1
    assert contents(store).keys() == {"a", "d", "d/e", "d/e/c"}


def test_into_leaves_the_rest_alone(tree, store):
    packed(tree, store)
    packed(tree / "d/e", store, into=b"/d//new/./", delete=True)
    assert contents(store).keys() == {"a", "d", "d/b", "d/e", "d/e/c", "d/new", "d/new/c"}
    with pytest.raises(OSError, match="not a folder"):
        packed(tree, store, into=b"a/b")


def test_the_store_may_lie_inside_the_source_but_not_the_reverse(tree):
    for _ in range(2):
        packed(tree, tree / "d/store", delete=True)
        assert contents(tree / "d/store").keys() == {"a", "d", "d/b", "d/e", "d/e/c"}
    with pytest.raises(StoreError, match="lies inside"):
        packed(tree / "d/store/packs", tree / "d/store")


def test_a_file_that_changes_while_it_is_read_keeps_its_old_content(tree, store, small_batches):
    packed(tree, store)
    (tree / "a").write_bytes(prose(1, 3 * MIB))
    report = packed(tree, store, on_progress=lambda size: os.truncate(tree / "a", 10))
    assert "while it was read" in report.skipped[0][1]
    assert contents(store)["a"] == b"one"


@pytest.mark.parametrize("stop_at", [1.5 * MIB, 4.5 * MIB])
def test_a_run_goes_on_where_ctrl_c_stopped_it(tmp_path, store, small_batches, stop_at):
    files = {"a-big": prose(0, 3 * MIB)} | {f"f{n:02}": prose(n + 1, MIB // 8) for n in range(24)}
    tree = write_files(tmp_path / "tree", files)
    done = []

    def interrupt(size):
        done.append(size)
        if sum(done) > stop_at:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        packed(tree, store, on_progress=interrupt)
    assert all(content == files[name] for name, content in contents(store).items())
    report = packed(tree, store)
    assert sum(before for before, _ in report.algorithms.values()) <= 7 * MIB - stop_at
    assert describe_store(store) == describe_tree(tree)
    with Store(str(store)) as opened:
        assert not list(opened.index.orphans.items())


def test_a_policy_on_a_source_folder_is_followed(tree, store):
    (tree / "d/e/text").write_bytes(prose(1, 9000))
    os.setxattr(tree / "d", "user.sq.policy", b"BZIP2")
    assert "bzip2" in packed(tree, store).algorithms


def test_a_dry_run_writes_nothing_and_lists_what_would_go(tree, store):
    packed(tree, store, how=dry_run)
    assert not store.exists()
    packed(tree, store)
    before = store_bytes(store)
    shutil.rmtree(tree / "d/e")
    assert packed(tree, store, delete=True, how=dry_run).would_delete == [b"d/e/c", b"d/e/"]
    assert store_bytes(store) == before


def test_a_dry_run_estimates_from_a_sample(tmp_path, store, monkeypatch):
    monkeypatch.setattr("squashfs_py.offline.pack.sample._SAMPLE_BYTES", 2 * MIB)
    files = {f"t{n}": prose(n, 20000) for n in range(200)} | {"noise": random.Random(1).randbytes(3 * MIB)}
    tree = write_files(tmp_path / "tree", files | {"copy": files["noise"]})
    estimate = packed(tree, store, how=dry_run).bytes_out
    size = packed(tree, store).bytes_out
    assert estimate == pytest.approx(size, rel=0.1)
    (tree / "noise").rename(tree / "renamed")
    assert packed(tree, store, how=dry_run, delete=True).bytes_out == pytest.approx(size, rel=0.01)


@pytest.mark.parametrize("is_cold", [True, False])
def test_files_are_asked_for_ahead_only_while_they_come_from_the_disk(tmp_path, store, monkeypatch, is_cold):
    tree = write_files(tmp_path / "tree", dict.fromkeys(["a", "b", "c", "excluded"], b"data"))
    os.mkfifo(tree / "fifo")
    (tree / "link").symlink_to("excluded")
    asked = []
    monkeypatch.setattr(folder_source, "getrusage", lambda who: SimpleNamespace(ru_inblock=8 * is_cold))
    monkeypatch.setattr(os, "posix_fadvise", lambda file, *_: asked.append(os.fstat(file).st_ino))
    assert not packed(tree, store, exclude=["excluded"]).skipped
    assert asked == [(tree / name).stat().st_ino for name in "abc" * is_cold]
