"""Reading through a fresh mount, beside `squashfuse_ll`."""

import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

from tools.bench import inputs, loop_devices, mounts
from tools.bench.costs import ALL_CORES, ONE_CORE, Cost, alternate_twice, timed_rows
from tools.bench.packers import DWARFS, ZSTD_IMAGE
from tools.bench.process import busy_seconds, run
from tools.bench.rows import OURS, Row, show
from tools.bench.stillness import await_stillness
from tools.bench.workbench import Workbench, medians

PEER = "squashfuse_ll"
IDLE_SECONDS = 10

Mounter = Callable[[], AbstractContextManager[mounts.Mount]]


class Step(NamedTuple):
    title: str
    work: Callable[[Path], float]
    on_all_cores: float
    on_one_core: float


def _compare(bench: Workbench, tree: Path, *steps: Step) -> Iterator[Row]:
    """Take the steps one after another in each mount: the first is cold, the later ones are warm."""
    store, image = bench.image(tree, "default"), bench.image(tree, ZSTD_IMAGE)

    def visit(mounted: Mounter) -> list[Cost]:
        with mounted() as mount:
            return [mount.measure(step.work) for step in steps]

    contenders: dict[str, Mounter] = {
        OURS: lambda: mounts.ours(store),
        PEER: lambda: mounts.squashfuse(image),
    }
    limits: dict[str, Mounter] = {
        mounts.FUSEPY: lambda: mounts.ours(store, driver="fusepy"),
        loop_devices.SQUASHFS: lambda: loop_devices.squashfs(image),
        loop_devices.EROFS: lambda: loop_devices.erofs(bench.fresh_path(), tree),
        loop_devices.BTRFS: lambda: loop_devices.btrfs(bench.fresh_path(), tree),
        mounts.BARE_DISK: lambda: mounts.bare(tree),
    }
    if shutil.which(DWARFS):
        limits["DwarFS"] = lambda: mounts.dwarfs(bench.image(tree, DWARFS))
    samples = alternate_twice(
        bench,
        {name: partial(visit, mounter) for name, mounter in contenders.items()},
        {name: partial(visit, mounter) for name, mounter in limits.items()},
    )
    for number, step in enumerate(steps):
        targets = {ALL_CORES: step.on_all_cores, ONE_CORE: step.on_one_core}
        yield from timed_rows(step.title, samples, itemgetter(number), PEER, targets)


def stat_entries(root: Path) -> float:
    return run("find", root, "-printf", "%s\n")


def stat_all(bench: Workbench) -> Iterator[Row]:
    # Timing a mount that gives wrong bytes would mean nothing.
    with mounts.ours(bench.image(bench.tree, "default")) as mount:
        run("diff", "-r", bench.tree, mount.path)
    yield from _compare(
        bench, bench.tree, Step(f"Stat every entry of {bench.corpus}, cold", stat_entries, 0.5, 0.6)
    )


def tar(root: Path) -> float:
    return run("tar", "-cf", "/dev/zero", "-C", root, ".")  # Given /dev/null, tar reads nothing.


def tar_all(bench: Workbench) -> Iterator[Row]:
    title = f"Read all of {bench.corpus} with `tar`"
    yield from _compare(
        bench, bench.tree, Step(f"{title}, cold", tar, 0.6, 0.9), Step(f"{title}, warm", tar, 0.25, 0.3)
    )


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
    yield from _compare(
        bench, bench.tree, Step(title, lambda root: run("cat", "--", *names, cwd=root), 0.6, 0.8)
    )


def big_file(bench: Workbench) -> Iterator[Row]:
    log = bench.big_log()
    title = f"Read a log of {show(log.stat().st_size, 'bytes')}, cold"
    step = Step(title, lambda root: run("dd", f"if={root / log.name}", "of=/dev/null", "bs=1M"), 0.9, 1.3)
    yield from _compare(bench, log.parent, step)


def idle(bench: Workbench) -> Iterator[Row]:
    store = shutil.copytree(bench.image(bench.tree, "default"), bench.fresh_path())
    with mounts.ours(store) as mount:
        assert mount.pid
        tar(mount.path)
        (mount.path / "note").write_text("something to save and settle")
        await_stillness(store, mount.pid, 60)
        before = busy_seconds(mount.pid)
        time.sleep(IDLE_SECONDS)
        used = busy_seconds(mount.pid) - before
    yield Row(f"CPU time of a mount left idle for {IDLE_SECONDS} s", "seconds", {OURS: used}, 0)


EXPERIMENTS = {
    "stat": stat_all,
    "tar": tar_all,
    "tar-small": tar_small,
    "random": random_files,
    "big-read": big_file,
    "idle": idle,
}
