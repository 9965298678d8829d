"""Copies from one folder to another."""

import random
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from squashfs_py import open_store
from tools.bench.process import product, run
from tools.bench.rows import OURS, Row
from tools.bench.workbench import Workbench, medians

CHECK = "`sqstore check`"


def store_of_small_files(bench: Workbench, count: int) -> Path:
    store, random_bytes = bench.fresh_path(), random.Random(0).randbytes
    with open_store(store, "w", profile="fast") as opened:
        for number in range(count):
            if not number % 1000:
                opened.mkdir(str(number // 1000))
            opened.write_bytes(f"{number // 1000}/{number}.txt", random_bytes(50).hex().encode())
    return store


def change_one_file(store: Path, count: int) -> None:
    with open_store(store, "w") as opened:
        opened.write_bytes(f"{count // 2000}/{count // 2}.txt", b"changed\n" * 100)


def first_copy(bench: Workbench) -> Iterator[Row]:
    store = bench.image(bench.tree, "default")
    samples = bench.alternate(
        {
            OURS: lambda: run(product("sqstore"), "copy", store, bench.fresh_path()),
            CHECK: lambda: run(product("sqstore"), "check", store),
        }
    )
    yield Row(
        f"First copy of {bench.corpus} to a folder: time", "seconds", medians(samples, float), None, CHECK
    )


def second_copy(bench: Workbench, files: int) -> Iterator[Row]:
    """What is sent is read off the folder: its new files, and the pages of index.db that differ."""
    count, target = bench.scaled(files), bench.fresh_path()
    store = store_of_small_files(bench, count)
    first = run(product("sqstore"), "copy", store, target)
    change_one_file(store, count)
    before = _files(target)
    seconds = run(product("sqstore"), "copy", store, target)
    sent = {path.name: _differing(before.get(path, b""), data) for path, data in _files(target).items()}
    renewed = sent.pop("index.db.parity", 0)
    yield Row(f"First copy of {count:,} files to a folder: time", "seconds", {OURS: first})
    title = f"Second copy of {count:,} files to a folder, after one small file changed"
    yield Row(f"{title}: sent", "bytes", {OURS: sum(sent.values())}, 200e3)
    yield Row(f"{title}: parity of `index.db`, renewed there", "bytes", {OURS: renewed})
    yield Row(f"{title}: time", "seconds", {OURS: seconds})


def _files(store: Path) -> dict[Path, bytes]:
    return {path: path.read_bytes() for path in store.rglob("*") if path.is_file()}


def _differing(old: bytes, new: bytes, page: int = 512) -> int:
    pages = range(0, len(new), page) if old != new else ()
    return sum(len(part) for at in pages if (part := new[at : at + page]) != old[at : at + page])


EXPERIMENTS: dict[str, Callable[[Workbench], Iterator[Row]]] = {
    "first-copy": first_copy,
    "second-copy": partial(second_copy, files=15_000),
    "second-copy-million": partial(second_copy, files=1_000_000),
}
