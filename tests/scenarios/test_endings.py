"""However a mount ends, the store is whole."""

import os
import shutil
import signal
import subprocess
import threading
import time
from contextlib import suppress
from random import Random

import pytest

from tests.support import assert_one_line, run, store_size, wait_until

MB = 1 << 20
CHURN = """
cd "$1" || exit
while mkdir -p a/b/c/d/e && echo data > a/b/c/file && cp -r a copy && mv copy a/b/moved && mv a z && rm -r z
do echo; done
"""


def test_killed_in_mid_operation(mount):
    with subprocess.Popen(
        ["sh", "-c", CHURN, "sh", mount.path], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as shell:
        try:
            assert shell.stdout.readline()
            # Commit again and again, so that the kill leaves a state from inside some command.
            descriptor = os.open(mount.path, os.O_RDONLY)
            threading.Timer(0.1, mount.daemon.kill).start()
            with suppress(OSError):
                while True:
                    os.fsync(descriptor)
            os.close(descriptor)
            mount.kill()
            shell.wait(30)
        finally:
            shell.kill()
    mount.start()
    for path in mount.path.rglob("*"):
        assert path.is_dir() or path.read_bytes() in (b"", b"data\n")
    for path in mount.path.iterdir():
        shutil.rmtree(path)
    assert not os.listdir(mount.path)


def test_the_store_is_whole_once_unmounting_returns(new_mount, tmp_path):
    mount = new_mount()
    run("sqmount", mount.store, mount.path, "--driver", mount.driver, "-o", "profile=fast")
    block = Random(1).randbytes(MB // 8) * 8

    def blocks():
        return (number.to_bytes(4) + block[4:] for number in range(200))

    try:
        with open(mount / "large", "wb") as file:
            file.writelines(blocks())
    finally:
        run("sqmount", "-u", mount.path)
    shutil.copytree(mount.store, tmp_path / "copy")
    with open(new_mount(tmp_path / "copy").start("ro") / "large", "rb") as file:
        assert all(file.read(MB) == expected for expected in blocks())
        assert not file.read()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["SIGINT", "SIGTERM"])
def test_a_signal_saves_and_unmounts(mount, number):
    with open(mount / "file", "wb", buffering=0) as file:
        file.write(b"still open")
        mount.daemon.send_signal(number)
        assert mount.daemon.wait(30) == 0
        with suppress(OSError):
            file.close()
    assert not mount.is_mounted
    assert os.listdir(mount.path) == []
    assert run("sqstore", "cat", mount.store, "file").stdout == "still open"


def test_what_is_five_seconds_old_survives_a_kill(mount):
    """Also in a file that stays open, and beside a writer that never pauses."""
    noise = Random(1).randbytes(MB)
    quiet = os.open(mount / "quiet", os.O_CREAT | os.O_WRONLY)
    busy = os.open(mount / "busy", os.O_CREAT | os.O_WRONLY)
    os.write(quiet, b"never synced")
    deadline = time.monotonic() + 5
    written = 0
    while time.monotonic() < deadline:
        os.pwrite(busy, noise[:4096], written % 64 * MB + 1)  # cheap to ask for, and slow to store
        written += 1
        time.sleep(0.005)
    mount.kill()
    for descriptor in quiet, busy:
        with suppress(OSError):
            os.close(descriptor)
    assert run("sqstore", "cat", mount.store, "quiet").stdout == "never synced"


def test_unmounting_a_dead_daemon_says_what_was_lost(mount):
    (mount / "unsaved").write_bytes(b"x")
    mount.daemon.kill()
    mount.daemon.wait(30)
    done = run("sqmount", "-u", mount.path, status=None)
    saved = "unsaved" in run("sqstore", "ls", mount.store).stdout  # if we were held up for two seconds
    assert done.returncode == (0 if saved else 1)
    if not saved:
        assert_one_line(done, mount.path, "lost")
    assert not mount.is_mounted


@pytest.mark.parametrize("ending", ["close", "crash"])
def test_deleted_but_open(mount, ending):
    content = Random(1).randbytes(2 * MB)
    (mount / "folder").mkdir()
    descriptor = os.open(mount / "folder/file", os.O_CREAT | os.O_RDWR)
    os.write(descriptor, content)
    (mount / "folder/file").unlink()
    assert os.listdir(mount / "folder") == []
    (mount / "folder").rmdir()
    os.write(descriptor, b"more")
    os.fsync(descriptor)
    os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
    assert os.pread(descriptor, len(content) + 4, 0) == content + b"more"
    assert os.listdir(mount.path) == []
    assert store_size(mount.store) > 2 * MB
    if ending == "crash":
        mount.kill()
    with suppress(OSError):
        os.close(descriptor)
    if ending == "crash":
        mount.start().stop()
    wait_until(lambda: store_size(mount.store) < MB // 8)
