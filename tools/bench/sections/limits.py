"""The daemon's memory, and the wait for an fsync, under the loads that strain them most."""

import os
import random
import time
from collections.abc import Iterator
from pathlib import Path

from sqcodecs import native
from sqcodecs.parallel import core_count
from squashfs_py.store.store import DEFAULT_CACHE
from tools.bench import inputs, mounts
from tools.bench.inputs import MIB
from tools.bench.packers import pack
from tools.bench.process import BenchError, Job, MemoryWatch, product, run
from tools.bench.rows import OURS, Row, show
from tools.bench.stillness import await_stillness
from tools.bench.workbench import Workbench
from tools.crowd_clients import PAIR
from tools.crowd_watch import Crowd

BEYOND_CACHE = 150e6
_READERS = 120
_SETTLING_LIMIT = 1800


def _memory_row(title: str, peak: int, cache: int = DEFAULT_CACHE, models: int = 0) -> Row:
    return Row(f"{title}: peak memory of the daemon", "bytes", {OURS: peak}, cache + BEYOND_CACHE + models)


def _memory_of_models() -> int:
    module = native.load("cm")
    if module is None:
        raise BenchError("the cm algorithm is not built, so `max` would not be slow")
    primer, workspace, _ = module.sizes()
    return int(core_count() * (primer + workspace))


def _time_to_save(path: Path) -> float:
    with path.open("ab", buffering=0) as file:
        started = time.perf_counter()
        file.write(b"a small write\n")
        os.fsync(file.fileno())
        return time.perf_counter() - started


def _await_settling(store: Path, mount: mounts.Mount) -> None:
    assert mount.daemon
    await_stillness(store, mount.daemon.job.process.pid, _SETTLING_LIMIT)


def slow_readers(bench: Workbench) -> Iterator[Row]:
    size, store = bench.scaled(1e6), bench.fresh_path()
    tree = inputs.logs(bench.inputs_dir, _READERS, size)
    pack("max", tree, store)
    with mounts.ours(store, "profile=max") as mount:
        readers = [Job(["cmp", file, mount.path / file.name]) for file in tree.iterdir()]
        waits: list[float] = []
        while len(waits) < 5 or any(reader.running() for reader in readers):
            waits.append(_time_to_save(mount.path / "saved"))
            time.sleep(0.2)
        for reader in readers:
            reader.finish()
    title = f"{_READERS} readers of distinct files of {show(size, 'bytes')} at `max`"
    yield _memory_row(title, mount.peak_memory, models=_memory_of_models())
    yield Row(
        f"`fsync` of a small write beside them, worst of {len(waits)}", "seconds", {OURS: max(waits)}, 1
    )


def xattrs(bench: Workbench) -> Iterator[Row]:
    count, store = bench.scaled(10_000), bench.fresh_path()

    def value(number: int) -> bytes:
        return random.Random(number).randbytes(60_000)

    with mounts.ours(store) as writing:
        for number in range(count):
            (writing.path / str(number)).touch()
            os.setxattr(writing.path / str(number), "user.noise", value(number))
        _await_settling(store, writing)
    with mounts.ours(store) as reading:
        if any(os.getxattr(reading.path / str(n), "user.noise") != value(n) for n in range(count)):
            raise BenchError("an attribute came back changed")
    title = f"{count:,} files with 60 kB of random xattrs each"
    yield _memory_row(title, max(writing.peak_memory, reading.peak_memory))
    check = Job([product("sqstore"), "check", store])
    with MemoryWatch(check.process.pid) as memory:
        seconds = check.finish()
    yield Row(f"{title}: time of `sqstore check`", "seconds", {OURS: seconds})
    yield Row(f"{title}: peak memory of `sqstore check`", "bytes", {OURS: memory.total})


def busy_day(bench: Workbench) -> Iterator[Row]:
    log, store = bench.big_log(), bench.fresh_path()
    older = inputs.multiplied(bench.inputs_dir, bench.tree, 2)
    pack("default", older, store)
    with mounts.ours(store) as mount:
        copies = {source: mount.path / source.name for source in (bench.tree, log)}
        jobs = [Job(["cp", "-a", source, copy]) for source, copy in copies.items()]
        jobs += [Job(["diff", "-r", folder, mount.path / folder.name]) for folder in older.iterdir()]
        for job in jobs:
            job.finish()
        _await_settling(store, mount)
        for source, copy in copies.items():
            _drop_pages(copy)
            run("diff", "-r", source, copy)
    title = f"A busy day, with {bench.corpus} and a log of {show(log.stat().st_size, 'bytes')}"
    yield _memory_row(title, mount.peak_memory)


def _drop_pages(top: Path) -> None:
    """So that reading reaches the daemon."""
    for path in filter(Path.is_file, [top, *top.rglob("*")]):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def tailed_logs(bench: Workbench) -> Iterator[Row]:
    pairs, cache, store = bench.scaled(150), 16 * MIB, bench.fresh_path()
    with mounts.ours(store, f"cache={cache}") as mount:
        assert mount.daemon
        with Crowd(mount.daemon, PAIR * pairs, "logs") as crowd:
            crowd.work(20 * bench.scale)
            crowd.finish()
        _await_settling(store, mount)
    yield _memory_row(f"{pairs} logs, each written and tailed, at `cache=16M`", mount.peak_memory, cache)


EXPERIMENTS = {
    "slow-readers": slow_readers,
    "xattrs": xattrs,
    "busy-day": busy_day,
    "tailed-logs": tailed_logs,
}
