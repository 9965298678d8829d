"""Thread pools. The codecs and the hash release the GIL, so threads use every core."""

import os
import sys
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from math import inf
from time import monotonic
from typing import ParamSpec, TypeVar

from sqcodecs.parallel import core_count

T = TypeVar("T")
P = ParamSpec("P")
Wait = Callable[[Callable[[float], bool]], None]  # given what says, within some seconds, whether it is over

_NICENESS = 10
_STARVED_SECONDS = 0.5
_INSISTING_SECONDS = 60.0


def thread_pool(name: str, jobs: int | None = None) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(jobs or core_count(), name)


def wait_it_out(is_over_within: Callable[[float], bool]) -> None:
    while not is_over_within(1.0):
        pass


def _give_way() -> None:
    if sys.platform == "linux":  # elsewhere this would reach the whole process
        with suppress(OSError):
            os.nice(_NICENESS)


class YieldingPool(Executor):
    """Its threads give way to others on a busy core, unless that has lately starved them.

    Only for short tasks that seldom hold the GIL. Commits need it, so the caller runs a task if no thread can start.
    """

    def __init__(self, name: str) -> None:
        self._yielding = ThreadPoolExecutor(core_count(), name, initializer=_give_way)
        self._insisting = thread_pool(name)
        self._starved_at = -inf

    def submit(self, work: Callable[P, T], /, *arguments: P.args, **options: P.kwargs) -> Future[T]:
        submitted, promised = monotonic(), Future[T]()
        unclaimed = [(promised, partial(work, *arguments, **options))]

        def run() -> None:
            try:
                future, task = unclaimed.pop()
            except IndexError:
                return
            if not future.set_running_or_notify_cancel():
                return
            try:
                result = task()
            except BaseException as error:
                future.set_exception(error)
                del future  # or it and its traceback would keep each other alive
                return
            if monotonic() - submitted > _STARVED_SECONDS:
                self._starved_at = monotonic()
            future.set_result(result)

        is_starved = submitted - self._starved_at < _INSISTING_SECONDS
        try:
            (self._insisting if is_starved else self._yielding).submit(run)
        except RuntimeError:  # the pool may have queued it all the same
            run()
        return promised

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Queued tasks still run, unless their callers cancel them."""
        for pool in self._yielding, self._insisting:
            pool.shutdown(wait)
