"""Thread pools. The codecs and the hash release the GIL, so threads use every core."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

from sqcodecs.parallel import core_count

T = TypeVar("T")
R = TypeVar("R")

_TASK_WEIGHT = 1 << 19
_ITEM_WEIGHT = 2048
_NICENESS = 10


def thread_pool(name: str, jobs: int | None = None) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(jobs or core_count(), name)


def yielding_pool(name: str) -> ThreadPoolExecutor:
    """Its threads give way to others on a busy core. Only for work that seldom holds the GIL."""
    return ThreadPoolExecutor(core_count(), name, initializer=_give_way)


def _give_way() -> None:
    if sys.platform == "linux":  # elsewhere this would reach the whole process
        with suppress(OSError):
            os.nice(_NICENESS)


def map_in_groups(
    pool: Executor, work: Callable[[T], R], items: Sequence[T], weights: Sequence[int]
) -> Iterator[R]:
    """Like `pool.map`, but light items share a task, as handing one over costs more than many of them."""
    groups: list[list[T]] = [[]]
    load = 0
    for item, weight in zip(items, weights, strict=True):
        if load >= _TASK_WEIGHT:
            groups.append([])
            load = 0
        groups[-1].append(item)
        load += weight + _ITEM_WEIGHT
    if len(groups) == 1:
        yield from map(work, items)
        return
    for results in pool.map(lambda group: list(map(work, group)), groups):
        yield from results
