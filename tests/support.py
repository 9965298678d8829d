"""Helpers for tests that run the commands or use a real mount."""

import os
import signal
import stat
import subprocess
import sys
import time
from pathlib import Path

from squashfs_py.host.mount_table import mount_at
from tools.bench.connection import Connection

DRIVERS = ("kernel", "fusepy")
BIN = Path(sys.executable).parent
COMMANDS = ("sqpack", "sqmount", "sqstore", "sqz")


def run(*words, status=0, timeout=90, **options):
    """Run a program, ours from this environment, and require its exit status unless that is None."""
    program = BIN / words[0] if words[0] in COMMANDS else words[0]
    options.setdefault("text", True)
    if options["text"]:
        options.setdefault("errors", "surrogateescape")
    done = subprocess.run([program, *words[1:]], capture_output=True, timeout=timeout, check=False, **options)
    assert status is None or done.returncode == status, f"{words}: exit {done.returncode}\n{done.stderr}"
    return done


def assert_one_line(done, *words):
    """An error is one line on stderr that holds these words."""
    assert len(done.stderr.splitlines()) == 1, done.stderr
    for word in words:
        assert str(word) in done.stderr


def wait_until(condition, seconds=20):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)


def store_size(store):
    return sum(path.stat().st_size for path in Path(store).rglob("*") if path.is_file())


def top_names(store):
    """Without the token that ends the name of its lineage."""
    return sorted("sq.id" if name.startswith("sq.id.") else name for name in os.listdir(store))


def describe_tree(top):
    """All that a faithful copy keeps, by relative path."""
    top = os.fsencode(top)
    described = {}
    first_names = {}
    paths = [
        os.path.join(folder, name) for folder, folders, files in os.walk(top) for name in folders + files
    ]
    for path in sorted(paths):
        status = os.lstat(path)
        name = os.path.relpath(path, top)
        content = None
        if stat.S_ISREG(status.st_mode):
            content = Path(os.fsdecode(path)).read_bytes()
        elif stat.S_ISLNK(status.st_mode):
            content = os.readlink(path)
        described[name] = {
            "mode": status.st_mode,
            "owner": (status.st_uid, status.st_gid),
            "mtime": status.st_mtime_ns,
            "device": status.st_rdev,
            "links": status.st_nlink,
            "same_as": first_names.setdefault(status.st_ino, name),
            "content": content,
            "xattrs": {
                key: os.getxattr(path, key, follow_symlinks=False)
                for key in os.listxattr(path, follow_symlinks=False)
            },
        }
    return described


class Mount:
    """A store served by a real `sqmount -f` that this object owns."""

    def __init__(self, store, point, driver):
        self.store = Path(store)
        self.path = Path(point)
        self.driver = driver
        self.daemon = None
        self.connection = None
        self.log = self.path.with_name(self.path.name + ".log")
        self.path.mkdir(exist_ok=True)

    def __truediv__(self, name):
        return self.path / name

    @property
    def is_mounted(self):
        return mount_at(str(self.path)) is not None

    def start(self, options=""):
        command = [BIN / "sqmount", "-f", self.store, self.path, "--driver", self.driver, "-o", options]
        with self.log.open("ab") as log:
            self.daemon = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        wait_until(lambda: self.is_mounted or self.daemon.poll() is not None)
        assert self.daemon.poll() is None, self.log.read_text()
        self.connection = Connection(self.path)
        os.statvfs(self.path)
        return self

    def stop(self):
        run("sqmount", "-u", self.path)
        assert self.daemon.wait(30) == 0, self.log.read_text()

    def restart(self, options=""):
        self.stop()
        return self.start(options)

    def kill(self):
        """kill -9, and clear the dead mount point."""
        self.daemon.send_signal(signal.SIGKILL)
        self.daemon.wait(30)
        if self.is_mounted:
            run("fusermount3", "-uz", self.path)

    def tear_down(self, seconds=30):
        """Never hangs, and leaves nothing mounted. Fails if the daemon takes longer to end."""
        if self.daemon is None:
            return
        try:
            if self.daemon.poll() is None:
                self.daemon.terminate()
                self.daemon.wait(seconds)
        finally:
            if self.connection:  # not even SIGKILL ends a daemon that waits for its own mount
                self.connection.abort()
            self.kill()
        assert "fault of ours" not in (log := self.log.read_text()) and "Traceback" not in log, log
