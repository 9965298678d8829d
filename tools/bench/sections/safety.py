"""What parity saves, and what it costs."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from tools.bench import bad_sectors, mounts
from tools.bench.packers import size_of
from tools.bench.process import product, run
from tools.bench.rows import OURS, Row
from tools.bench.workbench import Workbench, medians

PLAIN = "`--parity 0`"
_FLAGS = {OURS: (), PLAIN: ("--parity", "0")}


def _packed(bench: Workbench, *flags: str) -> tuple[Path, float]:
    store = bench.fresh_path()
    return store, run(product("sqpack"), bench.tree, store, *flags)


def sectors(bench: Workbench) -> Iterator[Row]:
    count = bench.scaled(1000)
    losses = {
        name: bad_sectors.files_lost(_packed(bench, *flags)[0], bench.tree, count)
        for name, flags in _FLAGS.items()
    }
    title = f"{count:,} random bad sectors in the {bench.corpus} store"
    yield Row(
        f"{title}: those that cost a file", "count", {k: sum(map(bool, v)) for k, v in losses.items()}, 0
    )
    yield Row(f"{title}: most files that one costs", "count", {k: max(v) for k, v in losses.items()}, 0)


def parity_costs(bench: Workbench) -> Iterator[Row]:
    title = f"{bench.corpus} with 1% parity"
    packs = bench.alternate({name: partial(_packed, bench, *flags) for name, flags in _FLAGS.items()})
    yield Row(f"{title}: size", "bytes", medians(packs, lambda each: size_of(each[0])), 1.02, PLAIN)
    yield Row(f"{title}: time to pack", "seconds", medians(packs, lambda each: each[1]), 1.05, PLAIN)

    def extract(store: Path) -> float:
        return run(product("sqstore"), "extract", store, "--tar", "-")

    def read_mounted(store: Path) -> float:
        with mounts.ours(store, "ro") as mount:
            return run("sh", "-c", 'tar -cf - -C "$0" . | cat', mount.path)

    # A sound read makes the same calls with and without, which a test holds. These show the noise.
    for work, read in ("`extract --tar`", extract), ("`tar` of a cold mount", read_mounted):
        samples = bench.alternate({name: partial(read, each[-1][0]) for name, each in packs.items()})
        yield Row(f"{title}: {work}", "seconds", medians(samples, float), None, PLAIN)


EXPERIMENTS = {"bad-sectors": sectors, "parity-costs": parity_costs}
