"""`-o autosnap=`: a snapshot at each interval, if the tree has changed since the last."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress

from ..errors import StoreError
from ..store import snapshots
from ..store.writable import WritableStore
from .failures import Failures

PREFIX = "auto-"
_LONGEST_WAIT = 60.0  # to retry, and to notice that the machine has slept
_NEARLY_FULL = 2 << 20  # a write can be refused with this much room left


class AutoSnap:
    """`save` must hand the store all that was written. It is given a function that raises if it is to stop."""

    def __init__(
        self,
        store: WritableStore,
        interval: float,
        save: Callable[[Callable[[], None]], None],
        failures: Failures,
    ) -> None:
        self._store = store
        self._interval = interval
        self._save = save
        self._failures = failures
        self._due = 0.0
        self._unchanged_at = -1  # the store's count of edits, when the tree was last found so
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="autosnap", daemon=True)

    def start(self) -> None:
        """Goes on from the last mount's timer, and takes a snapshot that is overdue before it returns."""
        with suppress(OSError, StoreError):
            if own := [each for each in self._store.snapshots.all() if each.name.startswith(PREFIX)]:
                age = max(0, time.time_ns() - own[-1].time) / 1e9
                self._due = _now() + self._interval - age
        self._tick()
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join()

    def _run(self) -> None:
        while not self._stopping.wait(min(_LONGEST_WAIT, self._due - _now())):
            self._tick()

    def _tick(self) -> None:
        if _now() < self._due:
            return
        pause = self._interval
        try:
            self._take_if_changed()
        except KeyboardInterrupt:
            return
        except Exception as error:
            self._failures.report(error, "taking a snapshot for autosnap")
            pause = min(pause, _LONGEST_WAIT)
        self._due = _now() + pause

    def _take_if_changed(self) -> None:
        store = self._store
        self._save(self._check)
        if (edits := store.editor.edits) == self._unchanged_at:
            return
        if snapshots.has_changed(store):
            # It would hold the very files that are about to be deleted to make room.
            snapshots.require_room(store, min(_NEARLY_FULL, store.space.reserve_size // 2))
            snapshots.take(store, prefix=PREFIX, check=self._check)
        else:
            self._unchanged_at = edits

    def _check(self) -> None:
        if self._stopping.is_set():
            raise KeyboardInterrupt


def _now() -> float:
    """Unlike the monotonic clock, this runs while the machine sleeps."""
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))
