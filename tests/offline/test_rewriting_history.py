"""`compact` and `recompress` on a store with snapshots."""

import errno

import pytest

from squashfs_py import open_store
from squashfs_py.offline.check.run import check
from squashfs_py.offline.jobs import run_job
from squashfs_py.offline.rewrite import purge
from squashfs_py.offline.stats.storage import storage_of
from squashfs_py.store.past.keeper import Keeper
from squashfs_py.store.store import Store
from tests.cli.stores import prose
from tests.mount.asking import content_at, sqstore, status_of
from tests.support import assert_one_line, store_size

OLD = {"docs/gone": prose(1, 9000), "docs/changed": prose(2, 1_100_000), "other/gone": prose(3, 9000)}


@pytest.fixture
def store(tmp_path):
    """Its writer failed, and so left drafts. Only the snapshot has those of `OLD`."""
    with pytest.raises(ZeroDivisionError), open_store(tmp_path / "store", "w", profile="fast") as opened:
        for folder in "docs", "other":
            opened.mkdir(folder)
        for path, content in OLD.items():
            opened.write_bytes(path, content)
        opened.create_snapshot("old")
        opened.remove("docs/gone")
        opened.remove("other/gone")
        opened.write_bytes("docs/changed", prose(4, 9000))
        raise ZeroDivisionError
    yield str(tmp_path / "store")
    assert {path: content_at(tmp_path / "store", "old", path) for path in OLD} == OLD
    assert check(str(tmp_path / "store"), jobs=1).sound


def old_storage(store):
    with Store(store, at="old") as opened:
        return {path: storage_of(opened, opened.tree.resolve(path.encode())) for path in OLD}


def test_compact_settles_drafts_that_only_a_snapshot_holds(store):
    assert all(each.draft for each in old_storage(store).values())
    run_job(store, "compact", {"paths": ["other"]})
    assert [each.draft for each in old_storage(store).values()] == [True, True, False]
    run_job(store, "compact", {})
    assert not any(each.draft for each in old_storage(store).values())
    assert status_of(store)["unsettled_bytes"] == 0


@pytest.mark.parametrize(
    ("paths", "reached"),
    [([], [True] * 3), (["docs"], [True, True, False]), (["other/gone"], [False, False, True])],
)
def test_recompress_reaches_what_was_at_its_paths(store, paths, reached):
    run_job(store, "recompress", {"codec": "lz4", "paths": paths})
    assert [each.algorithm == "lz4" for each in old_storage(store).values()] == reached


def test_purge_names_just_the_snapshots_with_lost_content_and_leaves_a_fresh_store(tmp_path):
    files = {str(seed): prose(seed, 9000) for seed in range(40)}
    path = str(tmp_path / "store")
    for day in range(6):
        with open_store(path, "w") as opened:
            if day in (1, 2, 3):
                files |= {name: prose(day, 500) + files[name] for name in list(files)[day::3]}
            for name, content in files.items():
                if not day or opened.read_bytes(name) != content:
                    opened.write_bytes(name, content)
            if day == 5:
                opened.rename("0", "moved")
                files["moved"] = files.pop("0")
            opened.create_snapshot(str(day))
    assert run_job(path, "compact", {"purge": True})["snapshots"] == ["0", "1", "2"]
    run_job(path, "snapshot delete", {"names": list("012345")})
    assert not run_job(path, "compact", {"purge": True})["obstacles"]
    with open_store(tmp_path / "fresh", "w") as fresh:
        for name, content in files.items():
            fresh.write_bytes(name, content)
    assert store_size(path) < 1.1 * store_size(tmp_path / "fresh")


def test_what_is_left_of_a_deleted_snapshot_is_told_of(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(errno.EIO, "bad sector")

    path = tmp_path / "store"
    with open_store(path, "w") as opened:
        opened.write_bytes("secret", b"secret")
        opened.create_snapshot("old")
        opened.remove("secret")
    with monkeypatch.context() as patch:
        patch.setattr(Keeper, "sweep", fail)
        assert "not all of their room" in sqstore("snapshot", "delete", path, "old").stderr
        assert_one_line(sqstore("compact", path, "--purge", status=3), "deleted snapshot")
    sqstore("compact", path, "--purge")


def test_purge_does_not_take_a_save_under_way_for_a_foreign_file(store, tmp_path, monkeypatch):
    def begin_a_save(site):
        (tmp_path / "store/index.db-journal").touch()
        return set()

    monkeypatch.setattr(purge, "_drop_history", begin_a_save)
    assert not any("journal" in each for each in run_job(store, "compact", {"purge": True})["obstacles"])
