"""Reading through a fresh mount, beside `squashfuse_ll`."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import NamedTuple

from tools.bench import inputs, mounts
from tools.bench.packers import ZSTD_IMAGE
from tools.bench.process import run
from tools.bench.rows import OURS, Row, show
from tools.bench.workbench import Workbench, medians

PEER = "squashfuse_ll"


class Step(NamedTuple):
    title: str
    work: Callable[[Path], float]
    limit: float


def _compare(bench: Workbench, tree: Path, *steps: Step) -> Iterator[Row]:
    """Take the steps one after another in each mount: the first is cold, the later ones are warm."""
    store, image = bench.image(tree, "default"), bench.image(tree, ZSTD_IMAGE)

    def visit(
        mounted: Callable[[], AbstractContextManager[mounts.Mount]],
    ) -> list[tuple[float, dict[str, int]]]:
        with mounted() as mount:
            return [mount.measure(step.work) for step in steps]

    samples = bench.alternate(
        {
            OURS: partial(visit, lambda: mounts.ours(store)),
            PEER: partial(visit, lambda: mounts.squashfuse(image)),
            "`-o ro`": partial(visit, lambda: mounts.ours(store, "ro")),
        },
        limits={
            mounts.FUSEPY: partial(visit, lambda: mounts.ours(store, driver="fusepy")),
            "kernel SquashFS": partial(visit, lambda: mounts.kernel_squashfs(image)),
            mounts.BARE_DISK: partial(visit, lambda: mounts.bare(tree)),
        },
    )
    for number, step in enumerate(steps):
        taken = {name: [visit[number] for visit in visits] for name, visits in samples.items()}
        _, messages = taken[OURS][-1]
        yield Row(step.title, "seconds", medians(taken, lambda pair: pair[0]), step.limit, PEER, messages)


def stat_entries(root: Path) -> float:
    return run("find", root, "-printf", "%s\n")


def stat_all(bench: Workbench) -> Iterator[Row]:
    # Timing a mount that gives wrong bytes would mean nothing.
    with mounts.ours(bench.image(bench.tree, "default")) as mount:
        run("diff", "-r", bench.tree, mount.path)
    yield from _compare(
        bench, bench.tree, Step(f"Stat every entry of {bench.corpus}, cold", stat_entries, 0.8)
    )


def tar(root: Path) -> float:
    return run("tar", "-cf", "/dev/zero", "-C", root, ".")  # Given /dev/null, tar reads nothing.


def tar_all(bench: Workbench) -> Iterator[Row]:
    title = f"Read all of {bench.corpus} with `tar`"
    yield from _compare(bench, bench.tree, Step(f"{title}, cold", tar, 1.0), Step(f"{title}, warm", tar, 0.5))


def tar_small(bench: Workbench) -> Iterator[Row]:
    def visit(store: Path) -> float:
        with mounts.ours(store) as mount:
            return tar(mount.path)

    stores = {OURS: bench.image(bench.tree, "small"), "`default`": bench.image(bench.tree, "default")}
    with mounts.ours(stores[OURS]) as mount:
        run("diff", "-r", bench.tree, mount.path)
    samples = bench.alternate({name: partial(visit, store) for name, store in stores.items()})
    title = f"Read all of {bench.corpus} at `small` with `tar`, cold"
    yield Row(title, "seconds", medians(samples, float), 2.0, "`default`")


def random_files(bench: Workbench) -> Iterator[Row]:
    names = inputs.shuffled_files(bench.tree)[:2000]
    title = f"Read {len(names):,} files of {bench.corpus} in random order, cold"
    yield from _compare(bench, bench.tree, Step(title, lambda root: run("cat", "--", *names, cwd=root), 1.0))


def big_file(bench: Workbench) -> Iterator[Row]:
    log = bench.big_log()
    title = f"Read a log of {show(log.stat().st_size, 'bytes')}, cold"
    step = Step(title, lambda root: run("dd", f"if={root / log.name}", "of=/dev/null", "bs=1M"), 1.0)
    yield from _compare(bench, log.parent, step)


EXPERIMENTS = {
    "stat": stat_all,
    "tar": tar_all,
    "tar-small": tar_small,
    "random": random_files,
    "big-read": big_file,
}
