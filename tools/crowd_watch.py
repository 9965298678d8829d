"""A process for each client, under a watchdog that never touches the mount itself."""

import mmap
import os
import random
import signal
import time
import traceback
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self

from tools.bench.mounts import Daemon
from tools.bench.process import BenchError
from tools.soak_work import Worker

STALL_SECONDS = 120.0  # with a tiny cache, each small read or write may code a whole chunk
_UNPREPARED = -1  # in place of a count of steps
_GATHERING, _WORKING, _FINISHING, _LOSING_THE_MOUNT = range(4)


def _waits(process: int) -> str:
    """Where in the kernel its threads are, which tells a deadlock from a slow machine."""
    places: Counter[str] = Counter()
    for path in Path(f"/proc/{process}/task").glob("*/wchan"):
        with suppress(OSError):
            places[path.read_text()] += 1
    return ", ".join(f"{place} ({count})" for place, count in places.most_common())


class Crowd:
    """Each client gets a folder in the mount, named after `name`, its kind, and its number in that kind."""

    def __init__(
        self,
        daemon: Daemon,
        kinds: Sequence[type[Worker]],
        name: str,
        driver: str = "kernel",
        stall: float = STALL_SECONDS,
    ) -> None:
        self.kinds = kinds
        self.folders = [
            Path(f"{name}-{kind.__name__}-{kinds[:slot].count(kind)}") for slot, kind in enumerate(kinds)
        ]
        self.steps = memoryview(mmap.mmap(-1, 8 * len(kinds))).cast("q")
        self.longest_stall = 0.0
        self._phase = mmap.mmap(-1, 1)
        self._daemon = daemon
        self._driver = driver
        self._stall = stall
        self._running: dict[int, int] = {}  # slot: process
        self._progress: dict[int, tuple[int, float]] = {}  # slot: its steps, and since when

    def __enter__(self) -> Self:
        try:
            for slot in range(len(self.kinds)):
                self.steps[slot] = _UNPREPARED
                self._running[slot] = os.fork() or self._be_client(slot)
            # Under load, hundreds that queue for one folder's lock would look like a stall.
            self.watch(lambda: _UNPREPARED not in self.steps)
        except BaseException:
            self.__exit__()
            raise
        self._phase[0] = _WORKING
        return self

    def __exit__(self, *_: object) -> None:
        if self._running:
            self.kill()
            self._daemon.connection.abort()  # or those that wait for a hung mount could never die
            for process in self._running.values():
                os.waitpid(process, 0)

    def work(self, seconds: float) -> None:
        """For that long, and until each client has made a step."""
        end = time.monotonic() + seconds
        self.watch(lambda: time.monotonic() > end and all(self.steps))

    def finish(self) -> None:
        self._phase[0] = _FINISHING
        self.await_end()

    def excuse_errors(self) -> None:
        """From now on a call may fail. It must still not hang, nor give wrong data."""
        self._phase[0] = _LOSING_THE_MOUNT

    def kill(self) -> None:
        for process in self._running.values():
            os.kill(process, signal.SIGKILL)

    def await_end(self) -> None:
        self.watch(lambda: not self._running)

    def watch(self, is_done: Callable[[], bool]) -> None:
        while not is_done():
            time.sleep(0.1)
            now = time.monotonic()
            for slot in list(self._running):
                self._reap(slot)
                if self._progress.get(slot, (None,))[0] != self.steps[slot]:
                    self._progress[slot] = self.steps[slot], now
            if self._running:
                since, slot = min((self._progress[slot][1], slot) for slot in self._running)
                self.longest_stall = max(self.longest_stall, now - since)
                if now - since > self._stall:
                    raise BenchError(
                        f"{self.folders[slot]} stood still for {self._stall:g} s\n"
                        f"it waits in: {_waits(self._running[slot])}\n"
                        f"the daemon's threads wait in: {_waits(self._daemon.job.process.pid)}\n{self.summary()}"
                    )

    def summary(self) -> str:
        steps: Counter[str] = Counter()
        for kind, count in zip(self.kinds, self.steps, strict=True):
            steps[kind.__name__] += count
        by_kind = ", ".join(f"{name} {count}" for name, count in steps.items())
        return f"{len(self.kinds)} clients, longest stall {self.longest_stall:.1f} s, steps: {by_kind}"

    def _reap(self, slot: int) -> None:
        ended, status = os.waitpid(self._running[slot], os.WNOHANG)
        if ended:
            del self._running[slot]
            excused = (0, -signal.SIGKILL, -signal.SIGBUS) if self._phase[0] == _LOSING_THE_MOUNT else (0,)
            if (code := os.waitstatus_to_exitcode(status)) not in excused:
                raise BenchError(f"{self.folders[slot]} ended with status {code}")

    def _be_client(self, slot: int) -> int:
        """Never returns."""
        status, parent = 1, os.getppid()
        try:
            os.chdir(self._daemon.path)  # so that no path leads to the folder below, once it is unmounted
            folder = self.folders[slot]
            client = self.kinds[slot](folder, random.Random(str(folder)), self._driver)
            self.steps[slot] = 0
            while self._phase[0] == _GATHERING and os.getppid() == parent:
                time.sleep(0.2)
            while self._phase[0] != _FINISHING and os.getppid() == parent:
                client.step()
                self.steps[slot] += 1
            client.finish()
            status = 0
        except Exception as error:
            if isinstance(error, OSError) and self._phase[0] == _LOSING_THE_MOUNT:
                status = 0
            else:
                traceback.print_exc()
        finally:
            os._exit(status)
