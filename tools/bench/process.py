"""Run commands, and measure their time and memory."""

import os
import shlex
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Self

Command = Sequence[str | Path]


class BenchError(Exception):
    """A measurement could not be made, or the thing measured gave a wrong result."""


def product(name: str) -> Path:
    """One of our commands, from the environment that runs the benchmark."""
    return Path(sys.executable).with_name(name)


class Job:
    """A running command. Its errors go to a file, since a daemon could hold a pipe open for ever."""

    def __init__(self, command: Command, cwd: Path | None = None) -> None:
        self._command = command
        self._errors: IO[bytes] = tempfile.TemporaryFile()
        self._started = time.perf_counter()
        self.process = subprocess.Popen(
            command, cwd=cwd, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=self._errors
        )

    def running(self) -> bool:
        return self.process.poll() is None

    def finish(self) -> float:
        """Wait, and return the seconds since the start. Raises BenchError if the command failed."""
        status = self.process.wait()
        seconds = time.perf_counter() - self._started
        with self._errors as errors:
            if status:
                errors.seek(0)
                last_lines = " | ".join(errors.read().decode(errors="replace").splitlines()[-3:])
                command = shlex.join(map(str, self._command))[:200]
                raise BenchError(f"`{command}` ended with status {status}: {last_lines}")
        return seconds


def run(*command: str | Path, cwd: Path | None = None) -> float:
    """Run a command to its end, and return the seconds that it took."""
    return Job(command, cwd).finish()


def busy_seconds(pid: int) -> float:
    """The CPU time of a running process, with that of its descendants, such as the JPEG workers."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    seconds = sum(map(int, fields[11:15])) / os.sysconf("SC_CLK_TCK")  # with the children that it waited for
    for child in _children(pid):
        with suppress(OSError):  # It has just ended.
            seconds += busy_seconds(child)
    return seconds


def _children(pid: int) -> list[int]:
    found: list[int] = []
    with suppress(OSError):  # It has just ended.
        for thread in os.listdir(f"/proc/{pid}/task"):
            with suppress(OSError):
                found += map(int, Path(f"/proc/{pid}/task/{thread}/children").read_text().split())
    return found


class MemoryWatch:
    """Follows the peak resident memory of a process and its descendants, in bytes."""

    def __init__(self, pid: int) -> None:
        self.total = 0
        self.largest_process = 0
        self._pid = pid
        self._stop = threading.Event()
        self.holding_off = threading.Lock()  # each look costs more for a process with more threads
        self._thread = threading.Thread(target=self._follow, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()

    def _follow(self) -> None:
        pause = 0.001  # Short at first, or a brief command would never be seen.
        while not self._stop.wait(pause):
            pause = min(2 * pause, 0.05)
            with self.holding_off:
                peaks = _peaks(self._pid)
            self.total = max(self.total, sum(peaks))
            self.largest_process = max([self.largest_process, *peaks])


def _peaks(pid: int) -> list[int]:
    """The kernel's high-water marks, so a spike between two looks still counts."""
    try:
        status = Path(f"/proc/{pid}/status").read_text().splitlines()
    except OSError:  # It has just ended.
        return []
    peaks = [int(line.split()[1]) * 1024 for line in status if line.startswith("VmHWM:")]
    return peaks + [peak for child in _children(pid) for peak in _peaks(child)]
