"""Nothing is lost in silence, and a fault costs no more than it touched."""

import json
import os
import resource
import signal
import subprocess
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from random import Random

import pytest

from squashfs_py import DamagedError, open_store
from tests.mount.calls import opened, refused
from tests.support import BIN, assert_one_line, run, wait_until
from tools.synthetic import service_log, take

MIB = 1 << 20


def pack(mount, files, *options):
    source = mount.store.with_name("source")
    source.mkdir(exist_ok=True)
    for name, content in files.items():
        (source / name).write_bytes(content)
    run("sqpack", source, mount.store, *options)


@contextmanager
def without_descriptors(process):
    limits = resource.prlimit(process.pid, resource.RLIMIT_NOFILE)
    resource.prlimit(process.pid, resource.RLIMIT_NOFILE, (3, limits[1]))
    try:
        yield
    finally:
        resource.prlimit(process.pid, resource.RLIMIT_NOFILE, limits)


def findings(store, status):
    return json.loads(run("sqstore", "check", store, "--json", status=status).stdout)


def test_running_out_of_descriptors_while_deleting_spares_a_file_that_shares_a_chunk(new_mount):
    shared, own = Random(1).randbytes(MIB), Random(2).randbytes(MIB)
    mount = new_mount()
    pack(mount, {"deleted": shared + own, "other": shared})
    mount.start()
    descriptor = os.open(mount / "deleted", os.O_RDONLY)
    os.unlink(mount / "deleted")
    os.getxattr(mount.path, "user.sq.counters")  # which imports something
    with without_descriptors(mount.daemon):
        os.close(descriptor)
        wait_until(lambda: "FORGET" in json.loads(os.getxattr(mount.path, "user.sq.counters"))["messages"])
        time.sleep(0.1)
    assert (mount.restart() / "other").read_bytes() == shared
    mount.stop()
    assert (found := findings(mount.store, 0))["records"] == 1 and not found["leaked_records"]


def test_running_out_of_descriptors_under_a_partial_write_fails_that_call_alone(new_mount):
    content = bytearray(Random(1).randbytes(MIB))
    mount = new_mount()
    # Mounting opens the packs of the oldest and the newest record.
    for files in {"older": Random(2).randbytes(MIB)}, {"file": content}, {"newer": Random(3).randbytes(MIB)}:
        pack(mount, files)
    with opened(mount.start() / "file", os.O_WRONLY) as file:
        with without_descriptors(mount.daemon), refused("EMFILE"):
            os.pwrite(file, b"first", 10)
        os.pwrite(file, b"second", 100)
        os.fsync(file)
    content[100:106] = b"second"
    assert (mount.restart() / "file").read_bytes() == content


def test_a_change_that_follows_a_deletion_counts_as_unsaved(mount):
    with opened(mount / "deleted") as file:
        os.unlink(mount / "deleted")
        os.fsync(file)
    time.sleep(0.2)
    (mount / "unsaved").write_bytes(b"x")
    mount.daemon.kill()
    mount.daemon.wait(30)
    status = run("sqmount", "-u", mount.path, status=None).returncode
    assert status == (0 if "unsaved" in run("sqstore", "ls", mount.store).stdout else 1)


@pytest.mark.parametrize("ending", ["SIGTERM", "umount"])
def test_a_mount_that_is_stopped_while_it_settles_saves_first(new_mount, ending):
    mount = new_mount().start("profile=max")
    (mount / "large").write_bytes(take(service_log(1), 24 * MIB))
    threads = Path(f"/proc/{mount.daemon.pid}/task")
    run("sync", mount.path)
    idle = len(os.listdir(threads))
    wait_until(lambda: len(os.listdir(threads)) > idle)  # the encoders
    (mount / "late").write_bytes(b"written during settling")
    mount.daemon.send_signal(signal.SIGTERM) if ending == "SIGTERM" else run("umount", mount.path)
    with suppress(subprocess.TimeoutExpired):
        mount.daemon.wait(5)
    mount.kill()
    assert run("sqstore", "cat", mount.store, "late").stdout == "written during settling"


class TestDamageAfterAKill:
    FILES = {f"file{number}": b"the content of file %d" % number for number in range(500)}  # noqa: RUF012

    @pytest.fixture
    def store(self, tmp_path):
        """One fsync covered all the files."""
        script = f"""
import os, squashfs_py, squashfs_py.vfs.upkeep as upkeep
upkeep._COMMIT_AFTER = upkeep._IDLE_AFTER = 1000
store = squashfs_py.open_store({str(tmp_path / "store")!r}, "w")
for name, content in {self.FILES!r}.items():
    store.write_bytes(name, content)
store.sync()
os.kill(os.getpid(), 9)
"""
        run(BIN / "python", "-c", script, status=-9)
        return tmp_path / "store"

    def flip(self, store, text):
        newest = max((store / "packs").iterdir())
        data = bytearray(newest.read_bytes())
        data[data.index(text) if text else -20] ^= 1
        newest.write_bytes(data)

    def assert_no_writer_goes_on(self, store, tmp_path):
        before = {path: path.read_bytes() for path in (store / "packs").iterdir()}
        (tmp_path / "empty").mkdir()
        for command in ("sqmount", store, tmp_path / "empty"), ("sqpack", tmp_path / "empty", store):
            try:
                assert_one_line(run(*command, status=1), "sqstore repair")
            finally:
                run("fusermount3", "-uz", tmp_path / "empty", status=None)
        with pytest.raises(DamagedError):
            open_store(store, "w")
        assert {path: path.read_bytes() for path in (store / "packs").iterdir()} == before

    def test_a_flaw_in_one_draft_costs_that_file(self, store, tmp_path):
        self.flip(store, self.FILES["file499"])
        assert [each["path"] for each in findings(store, 3)["damaged"]] == ["file499"]
        self.assert_no_writer_goes_on(store, tmp_path)
        run("sqstore", "repair", store, status=3)
        with open_store(store, "w") as repaired:
            repaired.remove("file499")
            assert {name: repaired.read_bytes(name) for name in repaired.listdir()} == dict(
                list(self.FILES.items())[:499]
            )
        run("sqstore", "check", store)

    def test_a_flaw_in_the_commit_leaves_the_data_to_be_found(self, store, tmp_path):
        self.flip(store, b"")
        assert "was saved, but" in findings(store, 3)["problems"][0]
        self.assert_no_writer_goes_on(store, tmp_path)
        run("sqstore", "repair", store, status=3)
        with open_store(store, "w") as repaired:
            found = {repaired.read_bytes(f"lost+found/{name}") for name in repaired.listdir("lost+found")}
        assert found == set(self.FILES.values())

    def test_the_newest_pack_is_missed(self, store, tmp_path):
        max((store / "packs").iterdir()).unlink()
        assert "was saved, but" in findings(store, 3)["problems"][0]
        assert_one_line(run("sqstore", "ls", store, status=1), "sqstore repair")
        self.assert_no_writer_goes_on(store, tmp_path)
        assert "lost: commit 1" in run("sqstore", "repair", store, status=3).stdout
        run("sqpack", tmp_path / "empty", store)


def pack_a_damaged_file(mount):
    pack(mount, {"file": Random(1).randbytes(MIB)}, "--profile", "fast", "--parity", "0")
    with (mount.store / "packs/000002.pack").open("r+b") as damaged:
        os.pwrite(damaged.fileno(), b"flaw", MIB // 2)


def test_a_reader_of_the_store_leaves_the_news_of_a_lost_write_for_the_unmount(new_mount):
    pack_a_damaged_file(mount := new_mount())
    with opened(mount.start() / "file", os.O_WRONLY) as file:
        os.write(file, bytes(128 << 10))
    run("sqstore", "ls", mount.store)
    assert_one_line(run("sqmount", "-u", mount.path, status=1), "could not save")
    mount.stop()


@pytest.mark.parametrize("driver", ["kernel"])  # nothing is mounted
def test_closing_a_store_tells_of_a_lost_write_that_nobody_has_heard_of(new_mount):
    pack_a_damaged_file(mount := new_mount())
    with pytest.raises(OSError, match="a write was lost"), open_store(mount.store, "w") as store:
        store.write_bytes("other", b"saved")
        with store.open("file", "r+b") as file:
            file.write(bytes(128 << 10))
    assert run("sqstore", "cat", mount.store, "other").stdout == "saved"


def test_each_writer_hears_of_a_lost_write_whoever_closes_first(new_mount):
    pack_a_damaged_file(mount := new_mount())
    path = mount.start() / "file"
    with opened(path, os.O_WRONLY) as first, opened(path, os.O_WRONLY) as second:
        os.write(first, bytes(128 << 10))  # accepted, since the rest of the chunk may follow
        with suppress(OSError), opened(mount.path, os.O_RDONLY) as top:
            os.fsync(top)
        os.close(os.open(path, os.O_RDONLY))
        with refused("EIO"):
            os.close(os.dup(first))
        for writer in first, second:
            with refused("EIO"):
                os.fsync(writer)
            os.fsync(writer)


def test_mounting_over_a_dead_daemon_says_that_changes_were_lost(mount):
    (mount / "unsaved").write_bytes(b"x")
    mount.daemon.kill()
    mount.daemon.wait(30)
    warning = run("sqmount", mount.store, mount.path).stderr
    try:
        assert ("lost" in warning) != (mount / "unsaved").exists()
    finally:
        run("sqmount", "-u", mount.path)
