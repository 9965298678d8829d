"""Waiting for an idle mount to stop writing."""

import time
from contextlib import suppress
from pathlib import Path

from tools.bench.process import BenchError, busy_seconds

QUIET_SECONDS = 3.5  # the daemon commits 2 s after a change, and tidies 2.5 s after a commit
_IDLE_SHARE = 0.05  # of a core


def files_of(store: Path) -> dict[str, tuple[int, int]]:
    """The size and the time of each."""
    found = {}
    for path in store.rglob("*"):
        with suppress(FileNotFoundError):
            status = path.stat()
            found[str(path.relative_to(store))] = status.st_size, status.st_mtime_ns
    return found


def await_stillness(store: Path, daemon: int, limit: float) -> None:
    """Return once the store's files stand still, and not just because the daemon is busy encoding."""
    since = started = time.monotonic()
    files, busy = files_of(store), busy_seconds(daemon)
    while time.monotonic() - since < QUIET_SECONDS:
        if since - started > limit:
            raise BenchError(f"the mount is still at work after {limit:.0f} s without a caller")
        time.sleep(0.1)
        if files_of(store) != files or busy_seconds(daemon) - busy > _IDLE_SHARE * QUIET_SECONDS:
            since, files, busy = time.monotonic(), files_of(store), busy_seconds(daemon)
