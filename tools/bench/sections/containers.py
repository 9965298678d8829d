"""Files that are compressed already: what a store makes of them, and how fast they come back."""

import os
import shutil
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from tools import corpora
from tools.bench import histories
from tools.bench.packers import DWARFS, XZ_IMAGE, size_of
from tools.bench.process import product, run
from tools.bench.rows import OURS, Row
from tools.bench.workbench import Workbench, medians

INPUT, UNZIPPED, GZIP = "input", "unzipped", "gzip -6"
SHARES = {"wheels": 0.20, "jars": 0.60, "pdfs": 0.50, "pngs": None, "photos": 0.82}
_DUMPS = 10


def corpus(name: str, bench: Workbench) -> Iterator[Row]:
    tree = corpora.ensure(name, bench.corpora_dir)
    peers = [XZ_IMAGE, *([DWARFS] if shutil.which(DWARFS) else [])]
    packs = bench.packed(tree, "default", *peers, runs=1)
    sizes: dict[str, float] = {OURS: packs["default"].size, INPUT: size_of(tree)}
    yield Row(
        f"{name}: size", "bytes", sizes | {peer: packs[peer].size for peer in peers}, SHARES[name], INPUT
    )
    seconds = {OURS: packs["default"].seconds} | {peer: packs[peer].seconds for peer in peers}
    yield Row(f"{name}: time to pack", "seconds", seconds, None, XZ_IMAGE)
    run(product("sqstore"), "extract", bench.image(tree, "default"), extracted := bench.fresh_path())
    run("diff", "-r", "--no-dereference", tree, extracted)


def wheels_read(bench: Workbench) -> Iterator[Row]:
    """The wheels are the corpus django, zipped."""
    plain = bench.fresh_path()
    run(
        "sh",
        "-c",
        'find "$0" -type f -exec cat {} + > "$1"',
        corpora.ensure("django", bench.corpora_dir),
        plain,
    )
    yield _reading(bench, "wheels", corpora.ensure("wheels", bench.corpora_dir), [plain])


def dumps(bench: Workbench) -> Iterator[Row]:
    day, plain, zipped = bench.fresh_path(), bench.fresh_path(), bench.fresh_path()
    plain.mkdir()
    for number, _ in enumerate(histories.sql_dumps(day, bench.scaled(90_000), _DUMPS)):
        (day / "dump.sql").rename(plain / f"{number}.sql")
    run("gzip", "-r6", shutil.copytree(plain, zipped))
    sizes: dict[str, float] = {
        name: size_of(bench.image(tree, "default")) for name, tree in ((OURS, zipped), (UNZIPPED, plain))
    }
    title = f"{_DUMPS} daily `.sql.gz` dumps"
    yield Row(f"{title}: size", "bytes", sizes | {INPUT: size_of(zipped)}, 1.3, UNZIPPED)
    yield _reading(bench, title, zipped, sorted(plain.iterdir()))


def _reading(bench: Workbench, title: str, tree: Path, plain: list[Path]) -> Row:
    on_one_core = partial(run, "taskset", "-c", str(min(os.sched_getaffinity(0))))
    store = bench.image(tree, "default")
    samples = bench.alternate(
        {
            OURS: lambda: on_one_core(product("sqstore"), "extract", store, bench.fresh_path()),
            GZIP: lambda: on_one_core("gzip", "-6c", *plain),
        }
    )
    return Row(f"{title}: read back on one core", "seconds", medians(samples, float), 2.0, GZIP)


EXPERIMENTS = {name: partial(corpus, name) for name in SHARES} | {
    "wheels-read": partial(wheels_read),
    "zipped-dumps": partial(dumps),
}
