"""What dictionaries and bases gain outside a single `sqpack`, and what they cost."""

import gc
import multiprocessing
import statistics
import sys
import time
import timeit
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from tools import corpora
from tools.bench import inputs, mounts
from tools.bench.packers import pack, size_of
from tools.bench.process import BenchError, product, run
from tools.bench.rows import OURS, Row
from tools.bench.workbench import Workbench

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

PLAIN_DECODE = "zstd decode of 1 MiB"


def filled_through_mount(bench: Workbench) -> Iterator[Row]:
    store = bench.fresh_path()
    with mounts.ours(store, "parity=0") as mount:
        run("cp", "-a", bench.tree, mount.path)
    sizes: dict[str, float] = {OURS: size_of(store), "sqpack": size_of(bench.image(bench.tree, "default"))}
    yield Row(f"Store after `cp -a` of {bench.corpus} into an empty mount", "bytes", sizes, 1.2, "sqpack")


def next_version(bench: Workbench) -> Iterator[Row]:
    django = corpora.ensure("django", bench.corpora_dir)
    store = bench.fresh_path()
    run(product("sqpack"), django / "5.1", store, "--into", "5.1", "--parity", "0")
    before = size_of(store)
    run(product("sqpack"), django / "5.2", store, "--into", "5.2")
    alone = pack("default", django / "5.2", bench.fresh_path())
    sizes: dict[str, float] = {OURS: size_of(store) - before, "5.2 alone": alone.size}
    yield Row("Django 5.2 added to a store that holds 5.1", "bytes", sizes, 0.2, "5.2 alone")


def _cold_read(store: Path, tree: Path, name: str) -> float:
    from squashfs_py import open_store

    # As in a new process: this read must not pay to collect the stores that were opened before it.
    gc.collect()
    gc.freeze()
    with open_store(store) as opened:
        started = time.perf_counter()
        data = opened.read_bytes(name)
        seconds = time.perf_counter() - started
    if data != (tree / name).read_bytes():
        raise BenchError(f"{name} came back changed from {store}")
    return seconds


def _plain_decode(tree: Path) -> float:
    frame = zstd.compress(inputs.joined_small_files(tree, inputs.MIB))
    return statistics.median(timeit.repeat(lambda: zstd.decompress(frame), number=1, repeat=51))


def _cold_rows(bench: Workbench, profile: str, times: list[float], limit: float | None) -> Iterator[Row]:
    plain = _plain_decode(bench.tree)
    for which, seconds in (("median", statistics.median(times)), ("worst", max(times))):
        title = f"Cold read at `{profile}`, {which} of {len(times)} small files of {bench.corpus}"
        yield Row(title, "seconds", {OURS: seconds, PLAIN_DECODE: plain}, limit, PLAIN_DECODE)


def cold_read(profile: str, files: int, limit: float, bench: Workbench) -> Iterator[Row]:
    store = bench.image(bench.tree, profile)
    names = inputs.small_files(bench.tree, bench.scaled(files))
    # The first round only imports the codecs that these files need.
    _, *rounds = [[_cold_read(store, bench.tree, name) for name in names] for _ in range(bench.runs + 1)]
    times = [statistics.median(reads) for reads in zip(*rounds, strict=True)]
    yield from _cold_rows(bench, profile, times, limit)


def cold_read_max(bench: Workbench) -> Iterator[Row]:
    store = bench.image(bench.tree, "max")
    # A process for each file, so that none finds a model that another has primed.
    with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
        names = inputs.small_files(bench.tree, bench.scaled(20))
        times = [pool.apply(_cold_read, (store, bench.tree, name)) for name in names]
    yield from _cold_rows(bench, "max", times, None)


def packing_memory(bench: Workbench) -> Iterator[Row]:
    copies = bench.scaled(10)
    packed = pack("default", inputs.multiplied(bench.inputs_dir, bench.tree, copies), bench.fresh_path())
    title = f"Peak memory of the largest `sqpack` process, {bench.corpus} times {copies}"
    yield Row(title, "bytes", {OURS: packed.worker_memory, "all processes": packed.memory}, 1e9)


EXPERIMENTS: dict[str, Callable[[Workbench], Iterator[Row]]] = {
    "filled": filled_through_mount,
    "next-version": next_version,
    "cold-default": partial(cold_read, "default", 400, 10),
    "cold-small": partial(cold_read, "small", 100, 50),
    "cold-max": cold_read_max,
    "pack-memory": packing_memory,
}
