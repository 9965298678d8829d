"""Thread pools. The codecs and the hash release the GIL, so threads use every core."""

import os
import sys
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from math import inf
from time import monotonic
from typing import ParamSpec, TypeVar

from sqcodecs.parallel import core_count

T = TypeVar("T")
P = ParamSpec("P")

_NICENESS = 10
_STARVED_SECONDS = 0.5
_INSISTING_SECONDS = 60.0


def thread_pool(name: str, jobs: int | None = None) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(jobs or core_count(), name)


def _give_way() -> None:
    if sys.platform == "linux":  # elsewhere this would reach the whole process
        with suppress(OSError):
            os.nice(_NICENESS)


class YieldingPool(Executor):
    """Its threads give way to others on a busy core, unless that has lately starved them.

    Only for short tasks that seldom hold the GIL.
    """

    def __init__(self, name: str) -> None:
        self._yielding = ThreadPoolExecutor(core_count(), name, initializer=_give_way)
        self._insisting = thread_pool(name)
        self._starved_at = -inf

    def submit(self, work: Callable[P, T], /, *arguments: P.args, **options: P.kwargs) -> Future[T]:
        submitted = monotonic()

        def timed() -> T:
            result = work(*arguments, **options)
            if monotonic() - submitted > _STARVED_SECONDS:
                self._starved_at = monotonic()
            return result

        is_starved = submitted - self._starved_at < _INSISTING_SECONDS
        return (self._insisting if is_starved else self._yielding).submit(timed)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        for pool in self._yielding, self._insisting:
            pool.shutdown(wait, cancel_futures=cancel_futures)
