"""`sqstore status`, and a mount point that stands for its store."""

import json
import os
import signal
from random import Random

import pytest

from squashfs_py import open_store
from squashfs_py.offline.status import gather
from squashfs_py.store.store import Store
from tests.cli.stores import damage, packed, prose
from tests.mount.asking import sqstore, status_of
from tests.mount.calls import MIB, kernel_driver, opened, refused
from tests.support import assert_one_line, run, store_size, wait_until


def as_json(place):
    return json.loads(sqstore("status", place, "--json").stdout)


def test_a_mount_point_stands_for_its_store(mount, tmp_path):
    (mount / "docs").mkdir()
    (mount / "docs/a").write_text("unsaved")
    (mount / "b").write_text("top")
    assert sqstore("cat", "mnt", "docs/a", "mnt/b", mount / "b", cwd=tmp_path).stdout == "unsavedtoptop"
    assert sqstore("ls", ".", cwd=mount / "docs").stdout == "a\n"
    assert list(json.loads(sqstore("stats", mount / "docs", "--json").stdout)["by_path"]) == ["docs"]
    assert_one_line(sqstore("check", mount / "docs", status=2), "name its mount point", mount.path)
    assert_one_line(sqstore("repair", mount.path, status=1), "sqmount -u")
    assert_one_line(run("sqpack", mount.store, mount.path, status=1), "is a mount point", mount.store)

    moved = mount.store.rename(tmp_path / "moved")
    packed(tmp_path, {"b": b"of another store, which has the old name"})
    assert sqstore("cat", mount.path, "b").stdout == "top"
    assert as_json(mount / "docs")["store"] == str(moved)
    assert status_of(mount.store)["mounts"] == []


def test_a_path_in_a_snapshot_stands_for_that_snapshot(mount, tmp_path):
    (mount / "docs").mkdir()
    for text in "old", "new":
        (mount / "docs/a").write_text(text)
        sqstore("snapshot", "create", mount.path, text)
    run("rm", "-r", mount / "docs")
    old = mount / ".snapshots/old"
    assert sqstore("ls", old).stdout == "docs\n"
    assert sqstore("ls", ".", "--at", "old", cwd=old / "docs").stdout == "a\n"
    assert sqstore("cat", old, "docs/a", "../old/docs/a").stdout == "oldold"
    assert (
        sqstore("cat", mount.path, ".snapshots/new/docs/a", mount / ".snapshots/new/docs/a").stdout
        == "newnew"
    )
    assert list(json.loads(sqstore("stats", old / "docs", "--json").stdout)["by_path"]) == ["docs"]
    sqstore("extract", old, tmp_path / "out")
    assert (tmp_path / "out/docs/a").read_text() == "old"
    for words in (
        ["ls", old, "--at", "new"],
        ["cat", old, "/docs/a"],
        ["cat", mount.path, old / "docs/a", ".snapshots/new/docs/a"],
        ["cat", mount.path, old / "docs/a", "docs/a"],
    ):
        assert_one_line(sqstore(*words, status=2), "one snapshot")
    assert_one_line(sqstore("ls", mount / ".snapshots", status=2), "snapshot list")
    assert_one_line(sqstore("recompress", old, status=2), "without .snapshots/old")

    sqstore("snapshot", "delete", mount.path, "old", "new")
    (mount / ".snapshots/old/real").mkdir(parents=True)
    assert sqstore("ls", old).stdout == "real\n"


@kernel_driver
def test_a_bind_mount_of_a_folder_stands_for_that_folder(mount, tmp_path):
    (mount / "docs").mkdir()
    (mount / "docs/a").write_text("a")
    (tmp_path / "bound").mkdir()
    run("mount", "--bind", mount / "docs", tmp_path / "bound")
    try:
        assert sqstore("cat", tmp_path / "bound", "a").stdout == "a"
        assert [each["point"] for each in status_of(mount.store)["mounts"]] == [
            str(mount.path),
            str(tmp_path / "bound"),
        ]
    finally:
        run("umount", tmp_path / "bound")


def test_status_follows_a_write_until_it_is_settled(mount, new_mount):
    def now():
        return status_of(mount.store)

    def sees_a_write():  # unless the timer has just saved it
        os.pwrite(file, prose(1, 50_000), 0)
        return (status := now())["unsaved"] and status["unsaved_bytes"] == 50_000

    with opened(mount / "file") as file:  # an open file stays a draft
        wait_until(lambda: os.fsync(file) or sees_a_write())
        os.fsync(file)
        assert [now()[key] for key in ("unsaved", "unsaved_bytes", "unsettled_bytes")] == [False, 0, 50_000]
    sqstore("compact", mount.path)
    reader = new_mount().start("ro")
    status = as_json(reader.path)
    assert (status["unsettled_bytes"], status["last_error"]) == (0, None)
    assert [(each["point"], each["read_only"], each["process"]) for each in status["mounts"]] == [
        (str(mount.path), False, mount.daemon.pid),
        (str(reader.path), True, reader.daemon.pid),
    ]


def test_status_has_the_last_error(new_mount, tmp_path):
    damage(packed(tmp_path, {"bad": Random(1).randbytes(5000)}), "bad")
    mount = new_mount().start()
    with refused("EIO"):
        (mount / "bad").read_bytes()
    text = sqstore("status", mount.path).stdout
    assert f"{mount.path} (read-write, process {mount.daemon.pid})" in text
    assert "record" in text.partition("last error:")[2]


@kernel_driver
def test_status_of_a_daemon_that_is_stopped_and_then_dead(new_mount, monkeypatch):
    mount = new_mount().start()
    monkeypatch.setattr(gather, "_PATIENCE_SECONDS", 0.1)

    def is_stopped_before_saving():
        mount.daemon.send_signal(signal.SIGCONT)
        (mount / "file").write_text("lost")
        mount.daemon.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, mount.daemon.pid, os.WSTOPPED)
        return (mount.store / "lock").read_bytes().startswith(b"!")

    try:
        wait_until(is_stopped_before_saving)
        status = status_of(mount.store)
    finally:
        mount.daemon.kill()
        mount.daemon.wait()
    assert (status["mounts"][0]["state"], status["unsaved_bytes"]) == ("silent", None)
    text = sqstore("status", mount.path).stdout
    assert "has died" in text and "before it could save" in text


def test_status_foretells_what_compact_and_purge_return(tmp_path):
    noise = Random(1).randbytes
    base, edited = noise(MIB // 2), noise(MIB // 2)
    store = packed(tmp_path, {"dead": noise(MIB), "base": base, "edited": edited})
    with Store(str(store)), open_store(store, "w") as writer:  # the reader keeps the dead space in place
        writer.write_bytes("heir", base[:100_000])
        writer.write_bytes("edited", edited + b"more")
        writer.remove("dead")
    with Store(str(store)), open_store(store, "w") as writer:
        writer.remove("base")
        assert status_of(store)["writer"] == {"program": "python", "process": os.getpid()}
    status, size = status_of(store), store_size(store)
    assert (status["mounts"], status["writer"], status["unsaved_bytes"], status["stored_bytes"]) == (
        [],
        None,
        0,
        size,
    )
    sqstore("compact", store)
    assert status["reclaimable_bytes"] == pytest.approx(size - store_size(store), rel=0.03)
    sqstore("compact", store, "--purge")
    assert status["purgeable_bytes"] == pytest.approx(size - store_size(store), rel=0.03)
    assert status["purgeable_bytes"] > status["reclaimable_bytes"] + 300_000
    assert status_of(store)["purgeable_bytes"] < 1000


def test_status_of_a_store_that_does_not_open(tmp_path):
    store = packed(tmp_path, {"file": b"x"}, "--parity", "0")
    (store / "index.db").unlink()
    assert "index.db is missing; run `sqstore repair" in sqstore("status", store, status=3).stdout
    assert_one_line(sqstore("status", tmp_path, status=1), "not a store")
