"""A daemon that dies while it drops a file's pages cannot exit until its connection is broken."""

import os
import resource
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

from squashfs_py.mount.lookout import Lookout
from tests.mount.calls import kernel_driver, opened
from tests.support import run, wait_until

SEEKING_IN_A_MAPPED_FILE = """
import mmap, os, sys
file = os.open(sys.argv[1], os.O_RDWR | os.O_CREAT)
os.ftruncate(file, 1 << 30)
mapped = mmap.mmap(file, 8 << 20)
while True:
    mapped[::4096] = b"x" * 2048
    os.lseek(file, 0, os.SEEK_HOLE)
"""


def of_each_thread(process, name):
    found = []
    for each in Path(f"/proc/{process}/task").glob(f"*/{name}"):
        with suppress(OSError):  # that thread has just ended
            found.append(each.read_text())
    return found


def children_of(process):
    return " ".join(of_each_thread(process, "children")).split()


def states_of(process):
    return {stat.rpartition(") ")[2][0] for stat in of_each_thread(process, "stat")}


def has_ended(process):
    return states_of(process) <= {"Z"}


def is_caught_dropping(daemon):
    """If so, it is left stopped, but for the thread that waits for the others."""
    if "D" not in states_of(daemon.pid):
        return False
    daemon.send_signal(signal.SIGSTOP)
    time.sleep(0.2)
    if states_of(daemon.pid) == {"T", "D"}:
        return True
    daemon.send_signal(signal.SIGCONT)
    return False


@kernel_driver
@pytest.mark.parametrize("death", ["SIGKILL", "SIGUSR2", "SIGABRT", "SIGSEGV"])  # the last two dump core
def test_a_daemon_that_dies_while_it_drops_pages_exits(mount, death):
    resource.prlimit(mount.daemon.pid, resource.RLIMIT_CORE, (0, 0))
    command = [sys.executable, "-c", SEEKING_IN_A_MAPPED_FILE, mount / "file"]
    client = subprocess.Popen(command, stderr=subprocess.DEVNULL)
    try:
        wait_until(lambda: is_caught_dropping(mount.daemon))
        mount.daemon.send_signal(signal.Signals[death])
        mount.daemon.send_signal(signal.SIGCONT)
        assert mount.daemon.wait(20) == -signal.Signals[death]
    finally:
        mount.connection.abort()
        client.kill()
        client.wait(20)


@kernel_driver
def test_one_is_posted_when_a_file_first_loses_its_pages_sleeps_and_goes_with_the_daemon(mount):
    with opened(mount / "file") as file:
        os.pwrite(file, b"data", 5 << 20)
        assert not children_of(mount.daemon.pid)
        assert [os.lseek(file, 0, os.SEEK_DATA) for _ in range(2)] == [5 << 20] * 2
    (lookout,) = children_of(mount.daemon.pid)

    def never_wakes():
        before = of_each_thread(lookout, "status")  # which counts its context switches
        time.sleep(1)
        return states_of(lookout) == {"S"} and switches(before) == switches(of_each_thread(lookout, "status"))

    def switches(statuses):
        return [line for line in statuses[0].splitlines() if "ctxt_switches" in line]

    wait_until(never_wakes)
    assert (mount / "file").stat().st_size == (5 << 20) + 4
    mount.stop()
    wait_until(lambda: has_ended(lookout))


def test_one_is_posted_for_a_deleted_snapshot_with_open_files_and_anew_if_it_has_died(mount):
    (mount / "file").write_bytes(b"data")
    posted = []
    for name in "first", "second":
        run("sqstore", "snapshot", "create", mount.path, name)
        with opened(mount / f".snapshots/{name}/file", os.O_RDONLY):
            run("sqstore", "snapshot", "delete", mount.path, name)
        (lookout,) = children_of(mount.daemon.pid)
        posted.append(lookout)
        os.kill(int(lookout), signal.SIGKILL)
        wait_until(lambda: has_ended(posted[-1]))
    assert len(set(posted)) == 2


def test_none_is_posted_without_a_connection(tmp_path):
    before, lookout = children_of("self"), Lookout()
    lookout.attach(str(tmp_path))
    with lookout.watching():
        assert set(children_of("self")) <= set(before)
