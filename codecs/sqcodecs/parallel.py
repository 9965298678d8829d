"""Work on all cores, in order and in bounded memory."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable
from itertools import chain, islice
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_BYTES_PER_JOB = 12 << 20
_MAX_BYTES = 512 << 20
_ITEMS_PER_JOB = 64


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def ordered_map(
    function: Callable[[Item], Result], items: Iterable[Item], size: Callable[[Item], int], jobs: int | None
) -> Generator[Result, None, None]:
    """Like `map`, on `jobs` threads or one for each core. It reads ahead only a bounded `size` of items."""
    jobs = jobs or core_count()
    remaining = iter(items)
    first = list(islice(remaining, 2))
    is_serial = jobs == 1 or len(first) < 2
    items = chain(iter(first), remaining)
    del first
    if is_serial:
        yield from map(function, items)
        return

    from concurrent.futures import Future, ThreadPoolExecutor

    pending: deque[tuple[Future[Result], int]] = deque()
    room = min(jobs * _BYTES_PER_JOB, _MAX_BYTES)
    pool = ThreadPoolExecutor(jobs)
    try:
        for item in items:
            pending.append((pool.submit(function, item), size(item)))
            room -= size(item)
            while pending and (room <= 0 or len(pending) > jobs * _ITEMS_PER_JOB or pending[0][0].done()):
                future, freed = pending.popleft()
                room += freed
                yield future.result()
        while pending:
            yield pending.popleft()[0].result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # after Ctrl-C, do not sit out a slow block
