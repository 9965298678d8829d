"""What a piece of work costs, on all cores and on one."""

import os
import resource
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple, TypeVar

from tools.bench.process import busy_seconds
from tools.bench.rows import OURS, Row
from tools.bench.workbench import Workbench, medians

Sample = TypeVar("Sample")

ALL_CORES, ONE_CORE = "all cores", "one core"
Targets = Mapping[str, float]


class Cost(NamedTuple):
    seconds: float
    cpu: float
    messages: dict[str, int]


def cpu_so_far(daemon: int | None = None) -> float:
    """CPU seconds of this thread, of the commands that have ended, and of a daemon that has not."""
    ended = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.thread_time() + ended.ru_utime + ended.ru_stime + (busy_seconds(daemon) if daemon else 0)


def cost_of(work: Callable[[], float], daemon: int | None = None) -> Cost:
    """`work` returns the seconds that it took."""
    before = cpu_so_far(daemon)
    seconds = work()
    return Cost(seconds, cpu_so_far(daemon) - before, {})


@contextmanager
def _pinned() -> Iterator[None]:
    """As `taskset` does: all that this thread starts, daemon and client alike, shares one core."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def alternate_twice(
    bench: Workbench,
    contenders: Mapping[str, Callable[[], Sample]],
    limits: Mapping[str, Callable[[], Sample]] | None = None,
) -> dict[str, dict[str, list[Sample]]]:
    """The samples on all cores, and those on one, where no gain from polling or a spare core is left."""
    spread = bench.alternate(contenders, limits)
    with _pinned():
        return {ALL_CORES: spread, ONE_CORE: bench.alternate(contenders, limits)}


def timed_rows(
    title: str,
    samples: Mapping[str, Mapping[str, list[Sample]]],
    cost: Callable[[Sample], Cost],
    peer: str,
    targets: Targets,
    leave_out: tuple[str, ...] = (),
) -> Iterator[Row]:
    for cores, taken in samples.items():
        costs = {name: list(map(cost, runs)) for name, runs in taken.items() if name not in leave_out}
        yield Row(
            f"{title}; {cores}",
            "seconds",
            medians(costs, lambda run: run.seconds),
            targets.get(cores),
            peer,
            costs[OURS][-1].messages if cores == ALL_CORES else {},
            medians({name: costs[name] for name in (OURS, peer)}, lambda run: run.cpu),
        )
