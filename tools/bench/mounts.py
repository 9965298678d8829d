"""Mount ours and the peers afresh, and always unmount them."""

import json
import os
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tools.bench.connection import Connection
from tools.bench.costs import Cost, cost_of
from tools.bench.process import BenchError, Command, Job, MemoryWatch, product, run

FUSEPY = "fusepy driver"
BARE_DISK = "bare disk"
_MOUNT_TIMEOUT = 60


@dataclass(frozen=True)
class Daemon:
    path: Path
    job: Job
    connection: Connection


@dataclass(frozen=True)
class Mount:
    path: Path
    memory: MemoryWatch | None = None
    is_ours: bool = False
    daemon: Daemon | None = None

    @property
    def peak_memory(self) -> int:
        return self.memory.total if self.memory else 0

    @property
    def pid(self) -> int | None:
        return self.daemon.job.process.pid if self.daemon else None

    def counters(self) -> Any:
        return json.loads(os.getxattr(self.path, "user.sq.counters"))

    def measure(self, work: Callable[[Path], float]) -> Cost:
        """`work` returns the seconds that it took. Only our mounts count their messages."""
        if not self.is_ours:
            return self._cost_of(work)
        first, before = self._messages(), self._messages()
        cost = self._cost_of(work)
        cost_of_asking = before - first
        return cost._replace(messages=dict((self._messages() - before - cost_of_asking).most_common()))

    def _cost_of(self, work: Callable[[Path], float]) -> Cost:
        with self.memory.holding_off if self.memory else nullcontext():
            return cost_of(lambda: work(self.path), self.pid)

    def _messages(self) -> Counter[str]:
        return Counter(self.counters().get("messages", {}))


@contextmanager
def mount_point() -> Iterator[Path]:
    """A folder apart from the scratch space, so that no clean-up can reach into a live mount."""
    path = Path(tempfile.mkdtemp(prefix="sqbench-"))
    try:
        yield path
    finally:
        if not os.path.exists(path) or os.path.ismount(path):  # A dead mount does not even "exist".
            subprocess.run(["fusermount3", "-uz", path], check=False)
        path.rmdir()


@contextmanager
def serving(serve: Command) -> Iterator[Daemon]:
    """Run a foreground daemon, with the mount point as its last argument. It goes with the block, even if hung."""
    with mount_point() as path:
        job = Job([*serve, path])
        try:
            _await_mount(job, path)
            connection = Connection(path)
            try:
                yield Daemon(path, job, connection)
            finally:
                connection.abort()
        finally:
            job.process.kill()
            job.process.wait()


@contextmanager
def _served(serve: Command, unmount: Command, is_ours: bool = False) -> Iterator[Mount]:
    with serving(serve) as daemon, MemoryWatch(daemon.job.process.pid) as memory:
        yield Mount(daemon.path, memory, is_ours, daemon)
        run(*unmount, daemon.path)
        daemon.job.finish()


def _await_mount(daemon: Job, path: Path) -> None:
    deadline = time.monotonic() + _MOUNT_TIMEOUT
    while not os.path.ismount(path):
        if not daemon.running():
            daemon.finish()
        if not daemon.running() or time.monotonic() > deadline:
            raise BenchError(f"{path} was not mounted")
        time.sleep(0.005)


def ours(store: Path | str, options: str = "", driver: str = "kernel") -> AbstractContextManager[Mount]:
    """Leaving the block runs `sqmount -u`, and waits for the daemon to end."""
    sqmount = product("sqmount")
    flags = ["-f", "--driver", driver, *(["-o", options] if options else [])]
    return _served([sqmount, *flags, store], [sqmount, "-u"], is_ours=True)


def squashfuse(image: Path) -> AbstractContextManager[Mount]:
    return _served(["squashfuse_ll", "-f", image], ["fusermount3", "-u"])


def dwarfs(image: Path) -> AbstractContextManager[Mount]:
    return _served(["dwarfs", "-f", image], ["fusermount3", "-u"])


def bindfs(folder: Path) -> AbstractContextManager[Mount]:
    folder.mkdir()
    return _served(["bindfs", "-f", "--no-allow-other", folder], ["fusermount3", "-u"])


def bare(folder: Path) -> AbstractContextManager[Mount]:
    folder.mkdir(exist_ok=True)
    return nullcontext(Mount(folder))
