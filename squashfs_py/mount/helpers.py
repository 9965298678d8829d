"""The threads that make the calls which have to wait.

Each kind of wait has its own, so that none can keep another from its turn. Above all, an invalidation waits for
the READs and WRITEs that hold its pages, and so must never take a thread from them.
"""

import errno
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

from . import signals

READING, WRITING, SYNCING, DESCRIBING, INVALIDATING, OTHER = (
    "read",
    "write",
    "sync",
    "describe",
    "invalidate",
    "other",
)

_THREADS = {READING: 64, WRITING: 8, SYNCING: 16, DESCRIBING: 8, INVALIDATING: 16, OTHER: 16}
_MAX_QUEUED_BYTES = 24 << 20
_WATCH_SECONDS = 0.1


class Later(NamedTuple):
    """In place of a reply: a helper gives the reply, or yet another `Later`."""

    kind: str
    work: Callable[[], "Reply"]
    size: int = 0  # of the data that `work` holds


Reply = bytes | memoryview | int | Later | None  # a body, an errno, or no reply at all


class Call:
    """A request that has not been answered yet."""

    __slots__ = ("caller", "ends_on", "is_given_up", "job", "node", "opcode", "unique")

    def __init__(self, opcode: int, unique: int, node: int, caller: int, ends_on: int) -> None:
        self.opcode = opcode
        self.unique = unique
        self.node = node
        self.caller = caller
        self.ends_on = ends_on  # a mask of signals
        self.is_given_up = False
        self.job: Future[None] | None = None  # while it may be dropped


class Helpers:
    def __init__(self, answer: Callable[[Call, Reply | Exception], None]) -> None:
        self._answer = answer
        self._pools = {kind: ThreadPoolExecutor(count, kind) for kind, count in _THREADS.items()}
        self._changed = threading.Condition()
        self._calls: dict[int, Call] = {}
        self._nodes: dict[int, int] = {}  # how many calls are about each
        self._interrupted: set[Call] = set()
        self._queued_bytes = 0
        self._current = threading.local()
        self._is_ending = False
        threading.Thread(target=self._watch, name="interrupts", daemon=True).start()

    def is_busy_with(self, node: int) -> bool:
        return node in self._nodes

    def is_given_up(self) -> bool:
        """Whether the call that this thread is making should stop waiting."""
        call: Call | None = getattr(self._current, "call", None)
        return call is not None and (call.is_given_up or self._is_ending)

    def take(self, call: Call, later: Later) -> None:
        """Waits while too much data is queued. What it then waits for needs nothing from the kernel."""
        with self._changed:
            self._calls[call.unique] = call
            self._nodes[call.node] = self._nodes.get(call.node, 0) + 1
            self._submit(call, later)
            while self._queued_bytes > _MAX_QUEUED_BYTES and not self._is_ending:
                self._changed.wait()

    def interrupt(self, unique: int) -> None:
        with self._changed:
            if call := self._calls.get(unique):
                self._interrupted.add(call)
                self._changed.notify_all()

    def give_up_all(self) -> None:
        with self._changed:
            self._is_ending = True
            self._changed.notify_all()

    def join(self) -> None:
        """Requests must still be answered meanwhile: an invalidation may be waiting for one."""
        for pool in self._pools.values():
            pool.shutdown()

    def _submit(self, call: Call, later: Later) -> None:
        def account(_: object) -> None:
            with self._changed:
                self._queued_bytes -= later.size
                self._changed.notify_all()

        job = self._pools[later.kind].submit(self._make, call, later)
        call.job = None if later.kind == INVALIDATING else job  # which must happen, or a cache would be stale
        if later.size:
            self._queued_bytes += later.size
            job.add_done_callback(account)

    def _make(self, call: Call, later: Later) -> None:
        self._current.call = call
        outcome: Reply | Exception
        try:
            outcome = later.work()
            if isinstance(outcome, Later):
                with self._changed:
                    call.ends_on, call.is_given_up = (
                        signals.FATAL,
                        False,
                    )  # it may have changed something by now
                    if not self._is_ending:
                        self._submit(call, outcome)
                        return
                outcome = errno.EINTR
        except Exception as error:
            outcome = error
        self._finish(call, outcome)

    def _finish(self, call: Call, outcome: Reply | Exception) -> None:
        with self._changed:
            del self._calls[call.unique]
            self._interrupted.discard(call)
            if left := self._nodes.pop(call.node) - 1:
                self._nodes[call.node] = left
        self._answer(call, outcome)

    def _watch(self) -> None:
        """The kernel reports a call's first signal alone, and the one that counts may come later."""
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._interrupted or self._is_ending)
                if self._is_ending:
                    return
                calls = [(call, call.ends_on) for call in self._interrupted]
            for call, ends_on in calls:
                if signals.is_pending(call.caller, ends_on):
                    with self._changed:
                        call.is_given_up = call.ends_on == ends_on
                        is_dropped = call.is_given_up and call.job and call.job.cancel()
                    if is_dropped:
                        self._finish(call, errno.EINTR)
            time.sleep(_WATCH_SECONDS)
