"""The threads that make the calls which have to wait.

Each kind of wait has its own, so that none can keep another from its turn. Above all, an invalidation waits for
the READs and WRITEs that hold its pages, and so must never take a thread from them.
"""

import errno
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from queue import SimpleQueue
from typing import NamedTuple

from ..vfs.waiting import WouldBlock
from . import signals

READING, WRITING, SYNCING, INVALIDATING, OTHER = "read", "write", "sync", "invalidate", "other"
SLOW, DESCRIBING = "slow", "describe"  # these alone wait for a slow codec

_THREADS = {READING: 16, WRITING: 8, SYNCING: 16, INVALIDATING: 16, OTHER: 16, SLOW: 64, DESCRIBING: 8}
_MAX_QUEUED_BYTES = 24 << 20
_THROTTLE_SECONDS = 0.1
_WATCH_SECONDS = 0.1


class Later(NamedTuple):
    """In place of a reply: a helper gives the reply, or yet another `Later`."""

    kind: str
    work: Callable[[], "Reply"]
    size: int = 0  # of the data that `work` holds


# A body, whole or in pieces; an errno; or no reply at all.
Reply = bytes | memoryview | list[bytes | memoryview] | int | Later | None


class Call:
    """A request that has not been answered yet."""

    __slots__ = ("caller", "ends_on", "is_given_up", "node", "opcode", "queued", "since", "unique")

    def __init__(self, opcode: int, unique: int, node: int, caller: int, ends_on: int) -> None:
        self.opcode = opcode
        self.unique = unique
        self.node = node
        self.caller = caller
        self.ends_on = ends_on  # a mask of signals
        self.since = time.monotonic()
        self.is_given_up = False
        self.queued: Later | None = None  # until a helper takes it up


class _Lane:
    """Leaner than a thread pool with futures, whose cost shows in every fsync."""

    def __init__(self) -> None:
        self.queue: SimpleQueue[Call | None] = SimpleQueue()
        self.threads: list[threading.Thread] = []
        self.load = 0  # the calls that are queued or under way


class Helpers:
    def __init__(self, answer: Callable[[Call, Reply | Exception], None]) -> None:
        self._answer = answer
        self._lanes = {kind: _Lane() for kind in _THREADS}
        self._mutex = threading.Lock()
        self._changed = threading.Condition(self._mutex)
        self._calls: dict[int, Call] = {}
        self.is_busy = self._calls.__len__
        self._nodes: dict[int, int] = {}  # how many calls are about each
        self._interrupted: set[Call] = set()
        self._queued_bytes = 0
        self._current = threading.local()
        self._is_ending = False
        threading.Thread(target=self._watch, name="interrupts", daemon=True).start()
        for kind in _THREADS:  # later on, none may be had
            self._add_thread(kind)

    def is_busy_with(self, node: int) -> bool:
        return node in self._nodes

    def is_given_up(self) -> bool:
        """Whether the call that this thread is making should stop waiting."""
        call: Call | None = getattr(self._current, "call", None)
        return call is not None and (call.is_given_up or self._is_ending)

    def may_wait_long(self) -> bool:
        return getattr(self._current, "kind", SLOW) in (SLOW, DESCRIBING)

    def take(self, call: Call, later: Later) -> None:
        """Pauses if much data is waiting for a flush, which needs nothing from the kernel."""
        with self._mutex:
            self._register(call)
            self._submit(call, later)
            if later.size:
                self._changed.wait_for(lambda: self._queued_bytes <= _MAX_QUEUED_BYTES, _THROTTLE_SECONDS)

    def make_here(self, call: Call, later: Later, waiting: AbstractContextManager[None]) -> None:
        """As a helper would, but on this thread, with the work itself inside `waiting`."""
        with self._mutex:
            self._register(call)
            self._lanes[later.kind].load += 1
            self._queued_bytes += later.size
        self._make(call, later, waiting)
        self._current.call = None

    def interrupt(self, unique: int) -> None:
        with self._mutex:
            if call := self._calls.get(unique):
                self._interrupted.add(call)
                self._changed.notify_all()

    def give_up_all(self) -> None:
        with self._mutex:
            self._is_ending = True
            self._changed.notify_all()

    def join(self) -> None:
        """Requests must still be answered meanwhile: an invalidation may be waiting for one."""
        for lane in self._lanes.values():
            for _ in lane.threads:
                lane.queue.put(None)
            for thread in lane.threads:
                thread.join()

    def _register(self, call: Call) -> None:
        self._calls[call.unique] = call
        self._nodes[call.node] = self._nodes.get(call.node, 0) + 1

    def _submit(self, call: Call, later: Later) -> None:
        lane = self._lanes[later.kind]
        if len(lane.threads) <= min(lane.load, _THREADS[later.kind] - 1):
            with suppress(RuntimeError):  # the others then get to it
                self._add_thread(later.kind)
        call.queued = later
        lane.load += 1
        self._queued_bytes += later.size
        lane.queue.put(call)

    def _add_thread(self, kind: str) -> None:
        thread = threading.Thread(target=self._serve, args=(kind,), name=kind, daemon=True)
        thread.start()
        self._lanes[kind].threads.append(thread)

    def _serve(self, kind: str) -> None:
        lane, self._current.kind = self._lanes[kind], kind
        while call := lane.queue.get():
            with self._mutex:
                later, call.queued = call.queued, None
                lane.load -= later is None
            if later:
                self._make(call, later, nullcontext())
            del call, later  # or its data would stay until the next one

    def _make(self, call: Call, later: Later, waiting: AbstractContextManager[None]) -> None:
        self._current.call = call
        outcome: Reply | Exception
        ends_on = signals.FATAL  # if it goes on, it may have changed something by now
        try:
            with waiting:
                outcome = later.work()
        except WouldBlock:
            outcome, ends_on = Later(SLOW, later.work), call.ends_on
        except Exception as error:
            outcome = error
        with self._mutex:
            self._lanes[later.kind].load -= 1
            self._account_for(later)
            if isinstance(outcome, Later):
                call.ends_on, call.is_given_up = ends_on, False
                if not self._is_ending:
                    return self._submit(call, outcome)
                outcome = errno.EINTR
        self._finish(call, outcome)
        del outcome  # or an error and this frame would keep each other, and a write's data, alive

    def _account_for(self, later: Later) -> None:
        if later.size:
            self._queued_bytes -= later.size
            self._changed.notify_all()

    def _finish(self, call: Call, outcome: Reply | Exception) -> None:
        with self._mutex:
            del self._calls[call.unique]
            self._interrupted.discard(call)
            if left := self._nodes.pop(call.node) - 1:
                self._nodes[call.node] = left
        self._answer(call, outcome)

    def _watch(self) -> None:
        """The kernel reports a call's first signal alone, and the one that counts may come later."""
        while True:
            with self._mutex:
                self._changed.wait_for(lambda: self._interrupted or self._is_ending)
                if self._is_ending:
                    return
                calls = [(call, call.ends_on) for call in self._interrupted]
            for call, ends_on in calls:
                if signals.end_the_wait(call.caller, ends_on, time.monotonic() - call.since):
                    with self._mutex:
                        call.is_given_up = call.ends_on == ends_on
                        later = call.queued if call.is_given_up else None
                        # An invalidation must happen, or a cache would be stale.
                        if is_dropped := later is not None and later.kind != INVALIDATING:
                            assert later
                            call.queued = None
                            self._account_for(later)
                    if is_dropped:
                        self._finish(call, errno.EINTR)
            time.sleep(_WATCH_SECONDS)
