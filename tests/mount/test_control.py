"""Jobs that `sqstore` hands to a running daemon."""

import errno
import json
import mmap
import os
import pty
import select
import shutil
import signal
import subprocess
import threading
from contextlib import closing, contextmanager
from pathlib import Path
from random import Random

import pytest

from squashfs_py import open_store
from squashfs_py.host import channel
from squashfs_py.mount import mapped_pages
from squashfs_py.mount.control import Control
from squashfs_py.mount.job_site import MountSite
from squashfs_py.mount.log import Log
from squashfs_py.offline.jobs import JOBS, ask, run_job
from squashfs_py.store import snapshots
from tests.cli.stores import listing, packed, prose
from tests.mount.asking import content_at, snapshots_of, sqstore
from tests.mount.calls import MIB, kernel_driver, opened, uncached
from tests.mount.sandbox import in_sandbox
from tests.support import BIN, assert_one_line, run, store_size, wait_until
from tests.vfs.unmounted import Unmounted

SLOW_FILES = 100
NOBODY = 65534


def slow_content(number):
    return Random(number).randbytes(80_000).hex(" ", 3).encode()


@pytest.fixture(scope="module")
def slow_store(tmp_path_factory):
    """So much that no test sees the end of recompressing it at `max`."""
    files = {str(number): slow_content(number) for number in range(SLOW_FILES)}
    return packed(tmp_path_factory.mktemp("slow"), files, "--codec", "raw")


@pytest.fixture
def slow_mount(slow_store, new_mount, tmp_path):
    shutil.copytree(slow_store, tmp_path / "store")
    return new_mount().start("cache=8M")


def work_of(mount):
    with channel.writer(str(mount.store)) as line:
        return [each for each in ask(line, "", {"job": "status"})["work"] if each["job"] != "upkeep"]


@contextmanager
def recompressing(mount, stderr=subprocess.PIPE):
    """Yields the client, once its job has made some headway."""
    command = [BIN / "sqstore", "recompress", mount.path, "--profile", "max", "-j1"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=stderr, text=True) as client:
        try:
            wait_until(lambda: any(each["done_bytes"] for each in work_of(mount)), 60)
            yield client
        finally:
            client.kill()


def assert_all_there(mount):
    with open_store(mount.store) as store:
        assert all(store.read_bytes(str(number)) == slow_content(number) for number in range(SLOW_FILES))


def test_a_snapshot_holds_what_open_and_mapped_files_were_given(mount):
    with opened(mount / "open") as file, opened(mount / "mapped") as other:
        os.ftruncate(other, 8192)
        with mmap.mmap(other, 8192) as mapping:
            os.write(file, b"written")
            mapping[5000:5006] = b"stored"
            sqstore("snapshot", "create", mount.path, "first")
            os.pwrite(file, b"changed", 0)
            mapping[5000:5006] = b"later!"
    assert content_at(mount.store, "first", "open") == b"written"
    assert content_at(mount.store, "first", "mapped")[5000:5006] == b"stored"


def test_snapshots_are_pruned_and_purged_while_mounted(mount):
    secret = Random(1).randbytes(MIB)
    (mount / "kept").write_bytes(prose(1, 9000))
    sqstore("snapshot", "create", mount.path, "before")
    (mount / "secret").write_bytes(secret)
    sqstore("snapshot", "create", mount.path, "with it")
    assert_one_line(sqstore("snapshot", "create", mount.path, "before", status=1), "exists")
    (mount / "secret").unlink()
    sqstore("snapshot", "create", mount.path, "after")

    done = sqstore("compact", mount.path, "--purge", "--json", status=3)
    assert_one_line(done, "snapshots hold", "'with it'")
    assert json.loads(done.stdout)["snapshots"] == ["with it"]
    assert content_at(mount.store, "with it", "secret") == secret
    done = sqstore("snapshot", "restore", mount.path, "before", status=1)
    assert_one_line(done, mount / ".snapshots/before")

    sqstore("snapshot", "prune", mount.path, "--keep-last", "1")
    assert snapshots_of(mount.store) == ["after"] and store_size(mount.store) < MIB // 4
    sqstore("compact", mount.path, "--purge")
    assert not any(b"secret" in path.read_bytes() for path in mount.store.rglob("*") if path.is_file())
    assert uncached(mount / "kept") == prose(1, 9000)


def test_recompress_takes_paths_and_leaves_an_open_file_usable(mount):
    (mount / "logs").mkdir()
    (mount / "other").write_bytes(prose(2, 9000))
    with opened(mount / "logs/open") as file:
        os.write(file, prose(1, 9000))
        sqstore("recompress", mount.path, "logs", "--codec", "bzip2")
        algorithms = {path: entry.get("algorithm") for path, entry in listing(mount.path).items()}
        assert algorithms["logs/open"] == "bzip2" != algorithms["other"]
        os.write(file, b"more")
    assert uncached(mount / "logs/open") == prose(1, 9000) + b"more"


def test_a_long_job_shows_progress_lets_all_else_go_on_and_stops_on_ctrl_c(slow_mount):
    mount, shown = slow_mount, b""
    terminal, its_end = pty.openpty()
    with (
        open(terminal, "rb", buffering=0) as screen,
        open(its_end, "wb"),
        recompressing(mount, its_end) as client,
    ):
        while b"%|" not in shown:
            assert select.select([screen], [], [], 60)[0]
            shown += screen.read(4096)
        assert b"recompressing" in shown
        (mount / "new").write_bytes(b"meanwhile")
        assert uncached(mount / "7") == slow_content(7)
        sqstore("snapshot", "create", mount.path, "amid")
        assert_one_line(sqstore("compact", mount.path, status=1), "wait for that")
        assert f"recompress for process {client.pid}: recompressing" in sqstore("status", mount.path).stdout
        client.send_signal(signal.SIGINT)
        assert client.wait(60) == 130
    wait_until(lambda: not work_of(mount))
    assert content_at(mount.store, "amid", "new") == b"meanwhile"
    assert_all_there(mount)


@kernel_driver
def test_a_killed_client_ends_its_job_and_the_next_need_not_wait(slow_mount):
    with recompressing(slow_mount) as client:
        client.kill()
        client.wait()
        sqstore("compact", slow_mount.path)
    assert_all_there(slow_mount)


def test_unmounting_waits_for_no_job_and_no_stalled_client(slow_mount):
    mount = slow_mount
    with recompressing(mount) as client, channel.writer(str(mount.store)) as mute:
        mute.socket.send(b"\x10")  # the start of a request
        client.send_signal(signal.SIGSTOP)
        (mount / "new").write_bytes(b"last")
        mount.stop()
        client.send_signal(signal.SIGCONT)
        assert "it was unmounted" in client.communicate(timeout=60)[1] and client.returncode == 1
    assert sqstore("cat", mount.store, "new").stdout == "last"
    assert_all_there(mount)


@kernel_driver
def test_a_job_right_after_umount_waits_for_the_daemon_to_end(slow_mount):
    mount = slow_mount
    mount.daemon.send_signal(signal.SIGSTOP)  # as one that has yet to notice
    wake = threading.Timer(0.3, mount.daemon.send_signal, [signal.SIGCONT])
    try:
        run("umount", "-cl", mount.path)
    finally:
        wake.start()
    sqstore("recompress", mount.store, "0", "--codec", "lz4")
    assert mount.daemon.wait(30) == 0


@kernel_driver
def test_a_client_hears_that_its_daemon_died(slow_mount):
    with recompressing(slow_mount) as client:
        slow_mount.kill()
        assert "ended without an answer" in client.communicate(timeout=60)[1] and client.returncode == 1
    assert_all_there(slow_mount)


@kernel_driver
def test_only_the_owner_and_root_may_ask_and_nonsense_harms_nothing(mount):
    [address] = [each for each in channel.addresses() if each.store == channel.identity(mount.store.stat())]

    def answer(request, user=0):
        os.seteuid(user)
        try:
            line = channel.connect(address, {0})
        finally:
            os.seteuid(0)
        with line:
            return ask(line, "store", request)

    create = {"job": "snapshot create", "arguments": {"name": "theirs"}}
    with pytest.raises(PermissionError, match="owner and root"):
        answer(create, NOBODY)
    assert snapshots_of(mount.store) == []
    os.chown(mount.store, NOBODY, -1)
    assert answer(create, NOBODY)["name"] == "theirs"
    assert channel.connect(address, {NOBODY}) is None  # a client goes by the daemon's user too

    with pytest.raises(OSError, match="does not know"):
        answer({"job": "of a later release"})
    for nonsense in b"\xff\xff\xff\xff", b"\2\0\0\0[]", b"\1\0\0\0{":
        with channel.writer(str(mount.store)) as line, pytest.raises(ConnectionError):
            line.socket.sendall(nonsense)
            line.receive(30)
    assert answer({"job": "where"}) == {"store": str(mount.store)}


def test_the_daemon_has_no_socket_but_unix_ones(mount):
    sqstore("status", mount.path)
    listed = {line.split()[6] for line in Path("/proc/net/unix").read_text().splitlines()}
    links = [os.path.realpath(each) for each in Path(f"/proc/{mount.daemon.pid}/fd").iterdir()]
    sockets = {link.partition("socket:[")[2][:-1] for link in links if "socket:[" in link}
    assert sockets and sockets <= listed


def test_a_user_steers_their_own_mount_and_a_mere_reader_cannot(tmp_path, driver):
    script = f"""
        as_user mkdir mnt
        as_user sqmount store mnt --driver {driver}
        as_user sh -c 'exec 3> mnt/file; echo mine >&3; sqstore snapshot create mnt own'
        sqstore snapshot create mnt by-root
        chmod -R a+rX store
        fails as_other sqstore snapshot delete mnt own
        fails as_other sqstore status store
        as_user sqstore cat mnt file --at own
        as_user sqmount -u mnt
    """
    done = in_sandbox(tmp_path, script)
    assert done.stdout.split() == ["own", "by-root", "mine"]
    assert done.stderr.count("only the store's owner and root") == 2


def test_the_daemon_finishes_a_deletion_that_was_interrupted(tmp_path):
    def interrupt():
        raise KeyboardInterrupt

    with closing(Unmounted(tmp_path / "store")) as fs:
        files = [fs.file(b"%d" % number) for number in range(600)]
        snapshots.take(fs.store, "old")
        for number in files:
            fs.attributes.change(number, 0o600)
        with pytest.raises(KeyboardInterrupt):
            JOBS["snapshot delete"].run({"names": ["old"]}, MountSite(fs.vfs.changes, interrupt))
        assert fs.store.snapshots.unswept()
        fs.upkeep.start()
        wait_until(lambda: not fs.store.snapshots.unswept())


def test_no_snapshot_is_taken_without_the_pages_of_mapped_files(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(errno.EMFILE, "too many open files")

    monkeypatch.setattr(mapped_pages, "collect", fail)
    with closing(Unmounted(tmp_path / "store")) as fs:
        fs.vfs.writers.open(fs.file())
        control = Control(fs.vfs, str(tmp_path), Log("", ""))
        control.start("0:0")
        try:
            with pytest.raises(OSError, match="too many open files"):
                run_job(fs.path, "snapshot create", {"name": "partial"})
        finally:
            control.stop()
        assert not fs.store.snapshots
