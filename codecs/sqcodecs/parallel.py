"""Work on all cores, in order and in bounded memory."""

import os
from _thread import allocate_lock
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from itertools import chain, islice
from typing import TYPE_CHECKING, Generic, TypeVar

if TYPE_CHECKING:  # short commands start no thread, and should not pay for the import
    from concurrent.futures import Executor, Future

Item = TypeVar("Item")
Result = TypeVar("Result")

TASK_SIZE = 1 << 19  # a good `task_size` for work at the speed of a quick codec
_ITEM_OVERHEAD = 1024  # the fixed work for an item, as bytes
_BYTES_PER_JOB = 12 << 20
_MAX_BYTES = 512 << 20
_TASKS_PER_JOB = 64
_POLL_SECONDS = 0.2


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def ordered_map(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    size: Callable[[Item], int],
    workers: "Executor | int | None",
    task_size: int = 0,
    poll: Callable[[], object] | None = None,
) -> Generator[Result, None, None]:
    """Like `map`, on several threads. Closing it drops the work that has not begun.

    `workers` is a number of threads, or None for one on each core: only a bounded `size` of items is then read
    ahead. Or it is the caller's pool, for items that are in memory already and are all handed over at once.
    Items share a task up to `task_size`, as handing one over costs more than many light items do.
    `poll` is called while a slow task is awaited, and may raise; even a lone full task then goes to the pool.
    """
    workers = workers or core_count()
    if isinstance(items, list) and len(items) == 1 and not poll:
        yield function(items[0])
        return
    tasks = in_tasks(items, size, task_size)
    first = list(islice(tasks, 2))
    is_serial = workers == 1 or (len(first) < 2 and not (poll and first and first[0][1] >= task_size))
    tasks = chain(iter(first), tasks)
    del first
    if is_serial:
        for task, _ in tasks:
            yield from map(function, task)
        return

    from concurrent.futures import ThreadPoolExecutor, wait

    pool = ThreadPoolExecutor(workers) if isinstance(workers, int) else workers
    room = most = float("inf")
    if isinstance(workers, int):
        room, most = min(workers * _BYTES_PER_JOB, _MAX_BYTES), workers * _TASKS_PER_JOB
    pending: deque[tuple[Future[list[Result]], int]] = deque()
    try:
        for task, load in tasks:
            pending.append((pool.submit(list, map(function, task)), load))
            room -= load
            while (
                pending and pool is not workers and (room <= 0 or len(pending) > most or pending[0][0].done())
            ):
                room += pending[0][1]
                yield from pending.popleft()[0].result()
        while pending:
            while poll and not (pending[0][0].done() or wait([pending[0][0]], _POLL_SECONDS).done):
                poll()
            yield from pending.popleft()[0].result()
    finally:
        for future, _ in pending:
            future.cancel()
        if pool is not workers:
            pool.shutdown(wait=False)  # after Ctrl-C, do not sit out a slow block


def ordered_chain(
    sources: Iterable[tuple[Iterator[Item], int]],
    size: Callable[[Item], int],
    pool: "Executor",
    room: Callable[[], int],
    poll: Callable[[], object] | None = None,
) -> Generator[Item, None, None]:
    """Like `chain`, where the work is in making the items. Each source comes with a measure of that work.

    Several sources run at once, until the `size` of the items that wait has reached `room()`.
    """
    waiting = deque(_Ahead(source, work) for source, work in sources)
    limit, mutex, held = 0, allocate_lock(), 0

    def advance(ahead: _Ahead[Item]) -> None:
        nonlocal held
        while ahead.source and (held < limit or (ahead is waiting[0] and not ahead.items)):
            for item in islice(ahead.source, 1):
                ahead.items.append((item, load := size(item)))
                with mutex:
                    held += load
                break
            else:
                ahead.source = None

    try:
        while waiting:
            limit = room()
            running = [ahead for ahead in waiting if ahead.source]
            deque(ordered_map(advance, running, lambda ahead: ahead.work, pool, TASK_SIZE, poll), 0)
            while waiting and (waiting[0].items or not waiting[0].source):
                if waiting[0].items:
                    item, load = waiting[0].items.popleft()
                    held -= load
                    yield item
                else:
                    waiting.popleft()
    finally:
        limit = 0  # which stops those that are running


class _Ahead(Generic[Item]):
    def __init__(self, source: Iterator[Item], work: int) -> None:
        self.source: Iterator[Item] | None = source  # None once it has ended
        self.work = work
        self.items: deque[tuple[Item, int]] = deque()


def in_tasks(
    items: Iterable[Item], size: Callable[[Item], int], task_size: int
) -> Iterator[tuple[list[Item], int]]:
    task: list[Item] = []
    load = 0
    for item in items:
        task.append(item)
        load += size(item) + _ITEM_OVERHEAD
        if load >= task_size:
            yield task, load
            task, load = [], 0
    if task:
        yield task, load
