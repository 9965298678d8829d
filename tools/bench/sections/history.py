"""What snapshots cost, in time and in bytes, beside borg and restic."""

import random
import shutil
import statistics
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from pathlib import Path

from squashfs_py import open_store
from tools import corpora
from tools.bench import histories, inputs, mounts
from tools.bench.packers import pack, size_of
from tools.bench.process import product, run
from tools.bench.rows import OURS, Row
from tools.bench.sections.reads import stat_entries
from tools.bench.sections.scale import time_to_mount
from tools.bench.workbench import Workbench, medians

DAYS = 30
NONE = "no snapshots"
FRESH = "fresh store"


def _copy(bench: Workbench, store: Path) -> Path:
    return Path(shutil.copytree(store, bench.fresh_path()))


def taking(bench: Workbench) -> Iterator[Row]:
    many, few = bench.scaled(1_000_000), bench.scaled(1000)
    peer = f"{few:,} files"
    stores = {
        name: _copy(bench, bench.image(inputs.many_files(bench.inputs_dir, count), "default"))
        for name, count in ((OURS, many), (peer, few))
    }

    def take(store: Path) -> tuple[float, int]:
        before = size_of(store)
        return run(product("sqstore"), "snapshot", "create", store), size_of(store) - before

    samples = bench.alternate(
        {name: partial(take, store) for name, store in stores.items()}, runs=2 * bench.runs + 1
    )
    title = f"Snapshot of {many:,} files"
    yield Row(f"{title}: time", "seconds", medians(samples, lambda taken: taken[0]), 1.5, peer)
    growth = max(grown for _, grown in samples[OURS])
    yield Row(f"{title}: largest growth if nothing changed", "bytes", {OURS: growth}, 64_000)


def many_snapshots(bench: Workbench) -> Iterator[Row]:
    """Both stores go through the same edits: a line more in one file before each snapshot."""
    count = bench.scaled(1000)
    names = random.Random(3).choices(inputs.small_files(bench.tree, count), k=count)
    stores = {name: _copy(bench, bench.image(bench.tree, "default")) for name in (OURS, NONE)}
    for contender, path in stores.items():
        with open_store(path, "w") as store:
            for number, name in enumerate(names):
                store.write_bytes(name, store.read_bytes(name) + b"edit %d\n" % number)
                store.create_snapshot(str(number)) if contender == OURS else store.sync()

    def in_a_mount(work: Callable[[Path], float], store: Path) -> float:
        with mounts.ours(_copy(bench, store)) as mount:
            return work(mount.path)

    def copy_in(root: Path) -> float:
        return run("cp", "-a", bench.tree, root / "copy")

    steps: dict[str, tuple[Callable[[Path], float], int]] = {
        "time to mount": (time_to_mount, 2 * bench.runs + 1),
        f"stat every entry of {bench.corpus}, cold": (partial(in_a_mount, stat_entries), 2 * bench.runs + 1),
        f"`cp -a` {bench.corpus} in": (partial(in_a_mount, copy_in), bench.runs),
    }
    for title, (step, runs) in steps.items():
        samples = bench.alternate({name: partial(step, store) for name, store in stores.items()}, runs=runs)
        yield Row(f"With {count:,} snapshots: {title}", "seconds", medians(samples, float), 1.2, NONE)


def _keep_daily(bench: Workbench, folder: Path, days: Iterator[None]) -> tuple[Path, dict[str, list[int]]]:
    """Returns our store, and by how much it and each peer's repository grew on each day but the first."""
    kept = {name: bench.fresh_path() for name in (OURS, "borg", "restic")}
    caches = bench.fresh_path()
    borg = partial(run, "env", f"BORG_BASE_DIR={caches}", "borg")
    restic = partial(
        run, "env", "RESTIC_PASSWORD=bench", "restic", "--cache-dir", caches, "-r", kept["restic"]
    )
    borg("init", "--encryption", "none", kept["borg"])
    restic("init", "--repository-version", "2")
    sizes: dict[str, list[int]] = {name: [] for name in kept}
    for day, _ in enumerate(days, 1):
        with ThreadPoolExecutor() as pool:  # only sizes count here
            ours = pool.submit(
                run,
                product("sqpack"),
                folder,
                kept[OURS],
                "--delete",
                "--snapshot",
                str(day),
                "--parity",
                "0",
            )
            theirs = pool.submit(restic, "backup", "--compression", "max", ".", cwd=folder)
            borg("create", "--compression", "zstd,9", f"{kept['borg']}::{day}", ".", cwd=folder)
            borg("compact", kept["borg"])
            ours.result(), theirs.result()
        for name, path in kept.items():
            sizes[name].append(size_of(path))
    extracted = bench.fresh_path()
    run(product("sqstore"), "extract", kept[OURS], extracted, "--at", str(DAYS))
    run("diff", "-r", folder, extracted)
    return kept[OURS], {name: [b - a for a, b in pairwise(each)] for name, each in sizes.items()}


def _growth(title: str, growth: dict[str, list[int]], limit: float) -> Row:
    totals: dict[str, float] = {name: sum(days) for name, days in growth.items()}
    better = min(totals.keys() - {OURS}, key=totals.__getitem__)
    return Row(f"{title}: growth after the first", "bytes", totals, limit, better)


def _purged(bench: Workbench, title: str, folder: Path, store: Path) -> Row:
    run(product("sqstore"), "snapshot", "delete", store, *map(str, range(1, DAYS + 1)))
    run(product("sqstore"), "compact", store, "--purge")
    sizes: dict[str, float] = {OURS: size_of(store), FRESH: pack("default", folder, bench.fresh_path()).size}
    return Row(f"{title}: after deleting all snapshots, and `compact --purge`", "bytes", sizes, 1.1, FRESH)


def source_tree(bench: Workbench) -> Iterator[Row]:
    tree, releases = bench.fresh_path(), corpora.ensure("django", bench.corpora_dir)
    old, new = (releases / version for version in corpora.DJANGO_VERSIONS[-2:])
    store, growth = _keep_daily(bench, tree, histories.source_tree(tree, old, new, DAYS))
    title = f"{DAYS} days of a source tree"
    yield _growth(title, growth, 0.5)
    yield _purged(bench, title, tree, store)


def sql_dumps(bench: Workbench) -> Iterator[Row]:
    folder = bench.fresh_path()
    store, growth = _keep_daily(bench, folder, histories.sql_dumps(folder, bench.scaled(90_000), DAYS))
    title, early = f"{DAYS} daily SQL dumps", "days 2 to 6"
    yield _growth(title, growth, 0.1)
    means = {OURS: statistics.fmean(growth[OURS][-10:]), early: statistics.fmean(growth[OURS][:5])}
    yield Row(f"{title}: mean growth on days 21 to 30", "bytes", means, 2.0, early)
    yield _purged(bench, title, folder, store)


EXPERIMENTS = {
    "taking": taking,
    "many-snapshots": many_snapshots,
    "source-days": source_tree,
    "dump-days": sql_dumps,
}
