"""`sqstore snapshot`, `sqstore diff`, `--at` and `sqpack --snapshot`; and the same from Python."""

import errno
import json
import os
import pickle
import random
import shutil
from datetime import UTC, datetime

import fsspec
import pytest

from squashfs_py import StoreError, open_store
from tests.cli.stores import listing, packed
from tests.offline.packing import packed as packed_here
from tests.offline.packing import write_files
from tests.offline.test_reproducible import bytes_of, similar_files, sqpack
from tests.support import assert_one_line, run, store_size

NOISE = random.Random(0).randbytes(100_000)
OLD = {"docs/a": b"one", "gone": NOISE, "same": b"same"}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """The snapshot "old" has OLD."""
    top = tmp_path_factory.mktemp("snapshots")
    packed(top, OLD, "--snapshot", "old")
    (top / "source/gone").unlink()
    (top / "source/same").chmod(0o600)
    return packed(top, {"docs/a": b"two", "new\x1b": b""}, "--delete")


@pytest.fixture
def store(original, tmp_path):
    return shutil.copytree(original, tmp_path / "store")


def as_json(*words, **options):
    return json.loads(run("sqstore", *words, "--json", **options).stdout)


def names(store):
    with open_store(store) as opened:
        return [*opened.list_snapshots()]


def test_every_reading_command_takes_at(original, tmp_path):
    assert [*listing(original, "--at", "old")] == ["docs", "docs/a", "gone", "same"]
    assert run("sqstore", "cat", original, "--at", "old", "docs/a").stdout == "one"
    run("sqstore", "extract", original, tmp_path / "out", "--at", "old")
    assert {name: (tmp_path / "out" / name).read_bytes() for name in OLD} == OLD
    assert "1 file in 0 folders: 97.7 KiB" in run("sqstore", "stats", original, "gone", "--at", "old").stdout
    assert_one_line(run("sqstore", "ls", original, "--at", "", status=1), "no snapshot", "snapshot list")


def test_diff(original):
    lines = ["content  docs/a", "removed  gone", "added    new\\x1b", "metadata same  (mode)"]
    assert run("sqstore", "diff", original, "old").stdout.splitlines() == lines
    assert as_json("diff", original, "old")[-1] == {
        "path": "same",
        "change": "metadata",
        "type": "file",
        "attributes": ["mode"],
    }
    assert as_json("diff", original, "old", "old") == []


def test_create_list_and_delete(store):
    name = run("sqstore", "snapshot", "create", store).stdout.strip()
    old, new = as_json("snapshot", "list", store)
    assert (old["name"], new["name"], new["frees"]) == ("old", name, 0)
    assert datetime.fromisoformat(new["time"]) == datetime.fromisoformat(name)
    assert len(NOISE) < old["frees"] < len(NOISE) + 200
    assert_one_line(run("sqstore", "snapshot", "delete", store, "old", "nope", status=1), "'nope'")
    report = as_json("snapshot", "delete", store, "old")
    assert (report["deleted"], names(store)) == (["old"], [name])
    assert store_size(store) <= report["bytes_after"] < 10_000


@pytest.mark.parametrize("name", ["old", "", "..", "a/b"])
def test_a_bad_name_is_refused(store, name):
    done = run("sqstore", "snapshot", "create", store, name, status=1)
    assert_one_line(done, repr(name), "exists" if name == "old" else "cannot name")
    assert names(store) == ["old"]


@pytest.mark.parametrize("name", ["Old", "old/", "old\r", " old", "mnt/.snapshots/old/"])
def test_a_near_miss_is_named_but_never_taken(original, name):
    with pytest.raises(StoreError, match="did you mean 'old'"):
        open_store(original, at=name)


def test_sqpack_makes_no_store_for_a_bad_name(tmp_path):
    tree = write_files(tmp_path / "tree", OLD)
    assert_one_line(run("sqpack", tree, tmp_path / "new", "--snapshot", "1/2/26", status=1), "cannot name")
    assert not (tmp_path / "new").exists()


def test_prune(tmp_path):
    tree, store = write_files(tmp_path / "tree", {"a": b"a"}), tmp_path / "store"
    for hours in 0, 1, 24, 25, 48:
        packed_here(tree, store, snapshot=f"h{hours}", epoch=hours * 3600 * 10**9)
    words, env = ("snapshot", "prune", store, "--keep-daily", "2"), os.environ | {"TZ": "UTC"}
    assert_one_line(run("sqstore", *words[:3], status=2), "keep no snapshot")
    verdicts = as_json(*words, "-n", env=env)["snapshots"]
    assert [each["reasons"] for each in verdicts] == [[], [], [], ["daily 2"], ["daily 1"]]
    assert len(names(store)) == 5
    assert "deleted 3 snapshots" in run("sqstore", *words, env=env).stdout
    assert names(store) == ["h25", "h48"]


def test_restore(store):
    report = as_json("snapshot", "restore", store, "old")
    assert (report["restored"], report["removed"], names(store)) == (3, 1, ["old", report["previous_state"]])
    with open_store(store) as now, open_store(store, at=report["previous_state"]) as before:
        assert {name: now.read_bytes(name) for name in OLD} == OLD
        assert (now.exists("new\x1b"), before.read_bytes("docs/a")) == (False, b"two")


def test_restore_on_a_mount_points_to_the_snapshots_folder(mount):
    run("sqstore", "snapshot", "create", mount.store, "old")
    assert_one_line(run("sqstore", "snapshot", "restore", mount.store, "old", status=1), ".snapshots/old/")


def test_the_same_runs_give_the_same_bytes(tmp_path):
    for seed in range(2):
        tree = similar_files(tmp_path / f"tree{seed}", 20, seed)
        for day in range(2):
            (tree / f"d{day}/{day}.txt").unlink()
            words = tree, tmp_path / f"store{seed}", "--delete", "--snapshot", str(day)
            assert not sqpack(*words, epoch=1000 + day, hash_seed=seed).stderr
    assert bytes_of(tmp_path / "store0") == bytes_of(tmp_path / "store1")
    with open_store(tmp_path / "store0") as opened:
        assert opened.list_snapshots() == {
            str(day): datetime.fromtimestamp(1000 + day, UTC) for day in range(2)
        }


def test_python(store):
    with open_store(store, "w") as writer:
        writer.write_bytes("docs/a", b"three")
        name = writer.create_snapshot()
        writer.write_bytes("docs/a", b"four")
        writer.delete_snapshot("old")
    with open_store(store, at=name) as reader:
        assert (reader.read_bytes("docs/a"), [*reader.list_snapshots()]) == (b"three", [name])
        for change in reader.create_snapshot, reader.delete_snapshot, reader.remove:
            with pytest.raises(OSError) as caught:
                change("same")
            assert caught.value.errno == errno.EROFS
    with pytest.raises(StoreError, match="no snapshot"):
        open_store(store, at="old")
    with pytest.raises(ValueError, match="cannot be written"):
        open_store(store, "w", at=name)


def test_fsspec(original):
    now, old = (fsspec.filesystem("sq", store=original, at=at) for at in (None, "old"))
    assert [fs.cat("docs/a") for fs in (now, old, pickle.loads(pickle.dumps(old)))] == [
        b"two",
        b"one",
        b"one",
    ]
    with fsspec.open(f"sq://docs/a::{original}", sq={"at": "old"}) as file:
        assert file.read() == b"one"
    for change in lambda: old.pipe("x", b"x"), lambda: old.rm("same"), lambda: old.mv("same", "other"):
        with pytest.raises(OSError) as caught:
            change()
        assert caught.value.errno == errno.EROFS
