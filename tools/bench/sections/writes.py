"""Writing through a mount, beside `bindfs`, which compresses nothing."""

import os
import shutil
import sqlite3
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, closing
from functools import partial
from itertools import cycle, islice, takewhile
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

from tools.bench import inputs, loop_devices, mounts
from tools.bench.costs import ALL_CORES, ONE_CORE, Cost, alternate_twice, cost_of, cpu_so_far, timed_rows
from tools.bench.packers import pack, remove
from tools.bench.process import BenchError, Job, run
from tools.bench.rows import OURS, Row, show
from tools.bench.workbench import Workbench, medians

PEER = "bindfs"

Mounter = Callable[[Path], AbstractContextManager[mounts.Mount]]
Work = Callable[[Path], float]


class Written(NamedTuple):
    returned: Cost
    saved: Cost


RETURNED, SAVED = attrgetter("returned"), attrgetter("saved")


def _write(bench: Workbench, mounter: Mounter, work: Work) -> Written:
    os.sync()  # Or this run would pay for what the last one left dirty.
    with mounter(bench.fresh_path()) as mount:
        cpu = cpu_so_far(mount.pid)
        returned = mount.measure(work)
        unmounting = time.perf_counter()
    seconds = returned.seconds + time.perf_counter() - unmounting
    return Written(returned, Cost(seconds, cpu_so_far() - cpu, {}))


def _compare(
    bench: Workbench, work: Work, peers: dict[str, Callable[[], Written]], options: str = ""
) -> dict[str, dict[str, list[Written]]]:
    write = partial(_write, bench, work=work)
    return alternate_twice(
        bench,
        {OURS: partial(write, partial(mounts.ours, options=options)), **peers},
        limits={
            mounts.FUSEPY: partial(write, partial(mounts.ours, options=options, driver="fusepy")),
            loop_devices.BTRFS: partial(write, loop_devices.btrfs),
            mounts.BARE_DISK: partial(write, mounts.bare),
        },
    )


def _unmounted(command: Callable[[], float]) -> Written:
    os.sync()
    cost = cost_of(command)
    return Written(cost, cost)


def copy_tree(bench: Workbench) -> Iterator[Row]:
    def copy(root: Path) -> float:
        return run("cp", "-a", bench.tree, root)

    peers = {
        PEER: lambda: _write(bench, mounts.bindfs, copy),
        "sqpack": lambda: _unmounted(lambda: pack("default", bench.tree, bench.fresh_path()).seconds),
    }
    samples = _compare(bench, copy, peers)
    returns, unmounts = (f"`cp -a` {bench.corpus} in, until `{end}` returns" for end in ("cp", "sqmount -u"))
    targets = {ALL_CORES: 0.7, ONE_CORE: 1.0}
    yield from timed_rows(returns, samples, RETURNED, PEER, targets, ("sqpack", mounts.FUSEPY))
    yield from timed_rows(unmounts, samples, SAVED, "sqpack", {ALL_CORES: 2.0}, (PEER, mounts.BARE_DISK))
    if all(mounts.FUSEPY in taken for taken in samples.values()):
        fusepy = {cores: {OURS: taken[mounts.FUSEPY], PEER: taken[PEER]} for cores, taken in samples.items()}
        yield from timed_rows(f"{returns}, on fusepy", fusepy, RETURNED, PEER, {ALL_CORES: 3.0})


def big_file(bench: Workbench) -> Iterator[Row]:
    log, peer = bench.big_log(), "zstd -3 -T0"

    def write(root: Path) -> float:
        return run("dd", f"if={log}", f"of={root / log.name}", "bs=1M", "conv=fsync")

    def compress() -> float:
        output = bench.fresh_path()
        seconds = run("zstd", "-q", "-3", "-T0", log, "-o", output)
        remove(output)
        return seconds

    samples = _compare(bench, write, {peer: lambda: _unmounted(compress)}, "profile=fast")
    title = f"Write a log of {show(log.stat().st_size, 'bytes')} at `fast`, until saved"
    yield from timed_rows(title, samples, SAVED, peer, {ALL_CORES: 2.0})


def sqlite_commits(bench: Workbench) -> Iterator[Row]:
    count = bench.scaled(1000)

    def commit(root: Path) -> float:
        with closing(sqlite3.connect(root / "notes.db", isolation_level=None)) as database:
            database.execute("CREATE TABLE notes (id INTEGER PRIMARY KEY, body TEXT)")
            started = time.perf_counter()
            for number in range(count):
                database.execute("INSERT INTO notes (body) VALUES (?)", (f"note number {number}",))
            return time.perf_counter() - started

    samples = _compare(bench, commit, {PEER: lambda: _write(bench, mounts.bindfs, commit)})
    yield from timed_rows(f"{count:,} small SQLite commits", samples, RETURNED, PEER, {ALL_CORES: 1.2})


def _stat_tail(paths: Iterable[Path]) -> float:
    """The 99th percentile of `stat`, called about once a millisecond."""
    times = []
    for path in map(str, paths):
        started = time.perf_counter()
        os.stat(path)
        times.append(time.perf_counter() - started)
        time.sleep(0.001)
    if not times:
        raise BenchError("the bulk write ended before the first stat: raise --scale")
    return sorted(times)[len(times) * 99 // 100]


def stat_latency(bench: Workbench) -> Iterator[Row]:
    log, names = bench.big_log(), inputs.shuffled_files(bench.tree)

    def idle_and_busy(driver: str, cached: bool) -> tuple[float, float]:
        store = shutil.copytree(bench.image(bench.tree, "default"), bench.fresh_path())
        with mounts.ours(store, driver=driver) as mount:
            paths = [mount.path / name for name in names]
            for path in paths[:100] if cached else {path.parent for path in paths}:
                path.stat()
            unseen = cycle(paths[:100]) if cached else iter(paths)
            idle = _stat_tail(islice(unseen, min(1000, len(paths) // 2)))
            count = f"count={bench.scaled(200)}"
            writer = Job(["dd", f"if={log}", f"of={mount.path / log.name}", "bs=1M", count, "conv=fsync"])
            busy = _stat_tail(takewhile(lambda _: writer.running(), unseen))
            writer.finish()
        return idle, busy

    for cached, which in ((False, "new to the kernel"), (True, "seen before")):
        samples = bench.alternate(
            {OURS: partial(idle_and_busy, "kernel", cached)},
            limits={} if cached else {mounts.FUSEPY: partial(idle_and_busy, "fusepy", cached)},
        )
        figures = medians(samples, lambda pair: pair[1])
        figures["idle"] = medians(samples, lambda pair: pair[0])[OURS]
        yield Row(
            f"`stat` beside a bulk write, 99th percentile, files {which}", "seconds", figures, 20, "idle"
        )


EXPERIMENTS = {"cp": copy_tree, "big-write": big_file, "sqlite": sqlite_commits, "latency": stat_latency}
