"""A daemon that is killed while it drops a file's pages cannot exit until its connection is broken."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from squashfs_py.host.mount_table import is_dead
from squashfs_py.mount.lookout import Lookout
from tests.mount.calls import kernel_driver, opened
from tests.support import run, wait_until

POSTING = """
import sys
from squashfs_py.mount.lookout import Lookout
lookout = Lookout()
lookout.attach(sys.argv[1])
lookout.post()
print(flush=True)
sys.stdin.read()
"""


def children_of(process):
    found = []
    for each in Path(f"/proc/{process}/task").glob("*/children"):
        with suppress(OSError):  # that thread has just ended
            found += each.read_text().split()
    return found


def test_it_breaks_the_connection_once_its_parent_is_killed(mount):
    command = [sys.executable, "-c", POSTING, mount.path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as parent:
        parent.stdout.readline()
        assert not is_dead(mount.path)
        parent.kill()
    wait_until(lambda: mount.daemon.poll() is not None or is_dead(mount.path))


@kernel_driver
def test_one_is_posted_before_a_file_first_loses_its_pages_and_goes_with_the_daemon(mount):
    with opened(mount / "file") as file:
        os.pwrite(file, b"data", 5 << 20)
        assert not children_of(mount.daemon.pid)
        assert [os.lseek(file, 0, os.SEEK_DATA) for _ in range(2)] == [5 << 20] * 2
    (lookout,) = children_of(mount.daemon.pid)
    mount.stop()

    def has_ended():
        try:
            return not Path(f"/proc/{lookout}/cmdline").read_bytes()
        except (FileNotFoundError, ProcessLookupError):
            return True

    wait_until(has_ended)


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
        wait_until(lambda: not children_of(mount.daemon.pid))
    assert len(set(posted)) == 2


def test_nothing_waits_for_one_that_has_no_connection(tmp_path):
    before, lookout = children_of("self"), Lookout()
    lookout.attach(str(tmp_path))
    lookout.post()
    assert set(children_of("self")) <= set(before)
