"""`sqpack --scheduler` on real Dask processes: the gain from a second worker, and what the coordinator spends."""

import os
import resource
import shutil
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from tools.bench import inputs
from tools.bench.packers import size_of
from tools.bench.process import BenchError, busy_seconds, product, run
from tools.bench.rows import OURS, Row
from tools.bench.workbench import Workbench
from tools.dask_cluster import LoopbackCluster

ONE_WORKER, WORKERS = "one worker", "the workers"
_SPEED_UP = 1.7


class _Run(NamedTuple):
    store: Path
    seconds: float
    coordinator: float  # CPU seconds, as are the rest; without those of starting up
    scheduler: float
    workers: float


def _pack(tree: Path, store: Path, profile: str, *options: str) -> tuple[float, float]:
    """The seconds by the clock, and of CPU."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    seconds = run(
        "env", "SOURCE_DATE_EPOCH=0", product("sqpack"), tree, store, "--profile", profile, *options
    )
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return seconds, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def _on_cluster(bench: Workbench, tree: Path, profile: str, workers: int) -> _Run:
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < workers:
        raise BenchError(f"{workers} workers need a core each")
    empty, store = bench.fresh_path(), bench.fresh_path()
    empty.mkdir()
    with LoopbackCluster(bench.fresh_path()) as cluster:
        for core in cores[:workers]:
            cluster.add_worker(core)
        _, starting = _pack(empty, bench.fresh_path(), profile, "--scheduler", cluster.address)
        before = [busy_seconds(process.pid) for process in cluster.processes]
        seconds, own = _pack(tree, store, profile, "--scheduler", cluster.address)
        scheduler, *others = (
            busy_seconds(process.pid) - start
            for process, start in zip(cluster.processes, before, strict=True)
        )
    return _Run(store, seconds, max(own - starting, 0), scheduler, sum(others))


def _tree(bench: Workbench) -> Path:
    """The corpus, or below a scale of 1 its first files."""
    if bench.scale >= 1:
        return bench.tree
    part, names = bench.fresh_path(), sorted(inputs.shuffled_files(bench.tree))
    for name in names[: bench.scaled(len(names))]:
        (part / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(bench.tree / name, part / name)
    return part


def _cpu_row(name: str, tree: Path, profile: str, done: _Run) -> Row:
    spent = {OURS: done.coordinator, WORKERS: done.workers, "the scheduler": done.scheduler}
    figures = {who: seconds * 1e6 / size_of(tree) for who, seconds in spent.items()}
    return Row(
        f"CPU time of the coordinator for each MB of {name} at `{profile}`", "seconds", figures, None, WORKERS
    )


def second_worker(bench: Workbench) -> Iterator[Row]:
    tree, local = _tree(bench), bench.fresh_path()
    one, two = (_on_cluster(bench, tree, "max", workers) for workers in (1, 2))
    seconds, _ = _pack(tree, local, "max")
    for each in one, two:
        run("diff", "-r", local, each.store)
    yield Row(
        f"`max` of {bench.corpus} on two workers of one core each",
        "seconds",
        {OURS: two.seconds, ONE_WORKER: one.seconds, "no cluster, all cores": seconds},
        round(1 / _SPEED_UP, 3),
        ONE_WORKER,
        cpu={
            name: each.coordinator + each.scheduler + each.workers
            for name, each in {OURS: two, ONE_WORKER: one}.items()
        },
    )
    yield _cpu_row(bench.corpus, tree, "max", two)


def large_file(bench: Workbench) -> Iterator[Row]:
    """Three batches, so that most of it can lean on what is stored."""
    tree = inputs.big_log(bench.inputs_dir, bench.scaled(192 * inputs.MIB)).parent
    yield _cpu_row("a large log", tree, "max", _on_cluster(bench, tree, "max", 2))


def lighter(profile: str, bench: Workbench) -> Iterator[Row]:
    tree = _tree(bench)
    yield _cpu_row(bench.corpus, tree, profile, _on_cluster(bench, tree, profile, 2))


EXPERIMENTS: dict[str, Callable[[Workbench], Iterator[Row]]] = {
    "second-worker": second_worker,
    "large-file": large_file,
    "coordinator-small": partial(lighter, "small"),
    "coordinator-default": partial(lighter, "default"),
}
