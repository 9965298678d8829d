"""No caller waits for ever, and running short of something is no dead end."""

import errno
import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from random import Random

import pytest

from squashfs_py import open_store
from squashfs_py.host import space
from squashfs_py.store.ingest import ingest
from tests.support import run, store_size
from tools.synthetic import service_log, take

MIB = 1 << 20


def heed_sigint():
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # a background job inherits it as ignored


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=["SIGINT", "SIGKILL"])
def test_a_signal_ends_a_question_that_takes_minutes(new_mount, number):
    mount = new_mount().start("profile=max")
    block = take(service_log(1), 4 * MIB)
    with open(mount / "large", "wb") as file:
        for shift in range(24):
            file.write(block.translate(bytes((byte + shift) % 256 for byte in range(256))))
    # More than there are helpers for, so some have not even begun.
    command = ["getfattr", "-n", "user.sq.algorithm", mount / "large"]
    askers = [subprocess.Popen(command, stdout=subprocess.DEVNULL, preexec_fn=heed_sigint) for _ in range(12)]
    try:
        time.sleep(1)
        assert [asker.poll() for asker in askers] == [None] * 12
        for asker in reversed(askers):
            asker.send_signal(number)
            assert asker.wait(10) == -number
        # Nothing waits for the encoders, which are still at work.
        run("setfattr", "-n", "user.sq.policy", "-v", "cm", mount / "large", timeout=10)
        run("umount", mount.path)
        assert run("sqstore", "ls", mount.store, timeout=10).stdout == "large\n"
    finally:
        mount.kill()


def test_a_signal_that_a_program_handles_does_not_fail_its_writes(new_mount):
    script = """
import ctypes, os, signal, sys
libc = ctypes.CDLL(None, use_errno=True)  # Python itself would try again
signal.signal(signal.SIGALRM, lambda *_: None)
file, data = os.open(sys.argv[1], os.O_RDWR | os.O_CREAT), os.urandom(1 << 20)
signal.setitimer(signal.ITIMER_REAL, 0.002, 0.002)
for _ in range(40):
    assert libc.write(file, data, len(data)) == len(data) and libc.fsync(file) == 0, ctypes.get_errno()
signal.setitimer(signal.ITIMER_REAL, 0)
"""
    run(sys.executable, "-c", script, new_mount().start("cache=1M") / "file")


@pytest.mark.parametrize("size", [10, MIB], ids=["small", "large"])
def test_writers_hear_of_a_store_that_fails_every_commit(new_mount, size):
    mount = new_mount().start("cache=4M")
    file = os.open(mount / "file", os.O_WRONLY | os.O_CREAT)
    os.fsync(file)
    shutil.rmtree(mount.store)
    deadline = time.monotonic() + 60
    with pytest.raises(OSError) as caught:
        while time.monotonic() < deadline:
            os.write(file, bytes(size))
            time.sleep(0.01)
    assert caught.value.errno == errno.EIO
    mount.kill()
    with pytest.raises(OSError):
        os.close(file)


class TestFewDescriptors:
    @pytest.fixture
    def files(self, tmp_path, monkeypatch):
        monkeypatch.setattr(space, "MAX_PACK_SIZE", 1 << 16)
        monkeypatch.setattr(ingest, "_WRITE_BYTES", 1)
        files = {
            f"{'d/' * (number % 70)}f{number}": Random(number).randbytes(140_000) for number in range(80)
        }
        with open_store(tmp_path / "store", "w") as store:
            for name, content in files.items():
                store.mkdir(os.path.dirname(name), parents=True, exist_ok=True)
                store.write_bytes(name, content)
        assert len(os.listdir(tmp_path / "store/packs")) > 72
        return files

    def limited(self, *words):
        return run(*words, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64)))

    def test_the_commands_work(self, files, tmp_path):
        store = tmp_path / "store"
        self.limited("sqstore", "extract", store, tmp_path / "out")
        assert {name: (tmp_path / "out" / name).read_bytes() for name in files} == files
        for command in "check", "stats", "repair", "compact":
            self.limited("sqstore", command, store)

    def test_a_mount_reads_and_saves(self, files, new_mount):
        mount = new_mount()
        self.limited("sqmount", mount.store, mount.path, "--driver", mount.driver)
        try:
            assert {name: (mount / name).read_bytes() for name in files} == files
            (mount / "new").write_bytes(b"saved")
        finally:
            self.limited("sqmount", "-u", mount.path)
        assert run("sqstore", "cat", mount.store, "new").stdout == "saved"


class TestDraftsThatWouldFillTheDisk:
    """Each dump takes 3 MB as a draft, and next to nothing once it leans on another."""

    @pytest.fixture
    def dumps(self):
        random = Random(1)
        rows = [
            b"INSERT INTO t VALUES (%d, '%s');\n" % (key, random.randbytes(40).hex().encode())
            for key in range(60_000)
        ]
        dumps = []
        for _ in range(12):
            for _ in range(50):
                rows.insert(
                    random.randrange(len(rows)), b"INSERT INTO t VALUES (%d);\n" % random.getrandbits(40)
                )
            dumps.append(b"".join(rows))
        return dumps

    def test_a_mount_settles_them_as_it_needs_room(self, small_disk, new_mount, dumps):
        mount = new_mount(small_disk / "store").start()
        for day, dump in enumerate(dumps):
            (mount / f"{day}.sql").write_bytes(dump)
        mount.restart()
        assert [(mount / f"{day}.sql").read_bytes() == dump for day, dump in enumerate(dumps)] == [True] * 12
        assert store_size(mount.store) < 10 * MIB

    @pytest.mark.parametrize(
        "command", [["compact"], ["recompress", "--profile", "default"]], ids=lambda words: words[0]
    )
    def test_so_do_the_commands_with_only_the_reserve_free(self, small_disk, dumps, command):
        store = small_disk / "store"
        with pytest.raises(KeyError), open_store(store, "w") as writer:
            for day, dump in enumerate(dumps[:4]):
                writer.write_bytes(f"{day}.sql", dump)
            raise KeyError  # which leaves the drafts
        (small_disk / "ballast").write_bytes(bytes(shutil.disk_usage(small_disk).free - 3400_000))
        assert store_size(store) > 10 * MIB
        run("sqstore", command[0], store, *command[1:])
        assert store_size(store) < 5 * MIB
        run("sqstore", "check", store)
