"""The commands that need no mount."""

import os
import sys
import time
from collections.abc import Iterator
from functools import partial
from operator import itemgetter

from sqcodecs.registry import by_name
from tools.bench import inputs
from tools.bench.costs import ALL_CORES, Cost, alternate_twice, cost_of, timed_rows
from tools.bench.packers import XZ_IMAGE
from tools.bench.process import BenchError, product, run
from tools.bench.rows import OURS, Row, show
from tools.bench.workbench import Workbench, medians


def extract(bench: Workbench) -> Iterator[Row]:
    store, image = bench.image(bench.tree, "default"), bench.image(bench.tree, XZ_IMAGE)

    def ours() -> Cost:
        target = bench.fresh_path()
        os.sync()
        cost = cost_of(lambda: run(product("sqstore"), "extract", store, target))
        run("diff", "-r", bench.tree, target)
        return cost

    def peer() -> Cost:
        os.sync()
        return cost_of(lambda: run("unsquashfs", "-no-progress", "-d", bench.fresh_path(), image))

    samples = alternate_twice(bench, {OURS: ours, "unsquashfs": peer})
    yield from timed_rows(
        f"Extract {bench.corpus}", samples, lambda cost: cost, "unsquashfs", {ALL_CORES: 1.2}
    )


def repack(bench: Workbench) -> Iterator[Row]:
    stores = []

    def first() -> float:
        stores.append(bench.fresh_path())
        return again()

    def again() -> float:
        return run(product("sqpack"), bench.tree, stores[-1])

    samples = bench.alternate({"first pack": first, OURS: again})
    title = f"Pack {bench.corpus} again with nothing changed"
    yield Row(title, "seconds", medians(samples, float), 0.3, "first pack")


def cat(bench: Workbench) -> Iterator[Row]:
    store, peer = bench.image(bench.tree, "default"), "python -c pass"
    small = inputs.small_files(bench.tree, 21)
    samples = bench.alternate(
        {
            OURS: lambda: run(product("sqstore"), "cat", store, small.pop()),
            peer: lambda: run(sys.executable, "-c", "pass"),
        },
        runs=len(small),
    )
    yield Row(
        f"`sqstore cat` of a small file of {bench.corpus}", "seconds", medians(samples, float), 8.0, peer
    )


def cm_speed(bench: Workbench) -> Iterator[Row]:
    """On one core, and beside `lzma`, whose time tells how quick the machine is."""
    data = inputs.joined_small_files(bench.tree, bench.scaled(inputs.MIB))

    def both_ways(name: str) -> tuple[float, float]:
        codec, started = by_name(name), time.process_time()
        payload = codec.encode(data)
        encoded = time.process_time()
        if codec.decode(payload, len(data)) != data:
            raise BenchError(f"{name} changed the data")
        return encoded - started, time.process_time() - encoded

    samples = bench.alternate({OURS: partial(both_ways, "cm"), "lzma": partial(both_ways, "lzma")})
    for position, verb in enumerate(("Encode", "Decode")):
        title = f"{verb} {show(len(data), 'bytes')} of {bench.corpus} with `cm`, CPU time"
        yield Row(title, "seconds", medians(samples, itemgetter(position)), None, "lzma")


EXPERIMENTS = {"extract": extract, "repack": repack, "cat": cat, "cm": cm_speed}
