"""Very many files, very large files, and files that are rewritten again and again."""

import os
import random
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from tools.bench import inputs, mounts
from tools.bench.inputs import MIB
from tools.bench.packers import pack, size_of
from tools.bench.process import BenchError, product, run
from tools.bench.rows import OURS, Row, show
from tools.bench.sections.reads import stat_entries
from tools.bench.workbench import Workbench, medians

EMPTY = "empty store"


def _empty_store(bench: Workbench) -> Path:
    tree, store = bench.fresh_path(), bench.fresh_path()
    tree.mkdir()
    pack("default", tree, store)
    return store


def time_to_mount(store: Path) -> float:
    with mounts.mount_point() as path:
        seconds = run(product("sqmount"), store, path)
        run(product("sqmount"), "-u", path)
    return seconds


def many_files(bench: Workbench) -> Iterator[Row]:
    many, fewer = bench.scaled(1_000_000), bench.scaled(100_000)
    stores, packs, finds, daemon_memory = {}, {}, {}, {}
    for count in fewer, many:
        tree = inputs.many_files(bench.inputs_dir, count)
        run("tar", "-cf", "/dev/zero", "-C", tree, ".")  # Both trees start in the page cache.
        packs[count] = bench.packed(tree, "default", runs=1)["default"]
        stores[count] = bench.image(tree, "default")
        with mounts.ours(stores[count]) as mount:
            finds[count] = stat_entries(mount.path)
        daemon_memory[count] = mount.peak_memory

    title, peer = f"{many:,} files", f"{fewer:,} files"
    yield Row(f"{title}: peak memory of `sqpack`", "bytes", {OURS: packs[many].memory}, 1e9)
    yield Row(
        f"{title}: peak memory of the daemon in a full `find`", "bytes", {OURS: daemon_memory[many]}, 500e6
    )
    for work, seconds in (("sqpack", {count: packs[count].seconds for count in packs}), ("find", finds)):
        each = {OURS: seconds[many] / many, peer: seconds[fewer] / fewer}
        yield Row(f"{title}: `{work}`, time for each file", "seconds", each, 1.3, peer)
    mounting = {
        OURS: partial(time_to_mount, stores[many]),
        EMPTY: partial(time_to_mount, _empty_store(bench)),
    }
    samples = bench.alternate(mounting, runs=2 * bench.runs + 1)
    yield Row(f"{title}: time to mount", "seconds", medians(samples, float), 1.5, EMPTY)


def huge_file(bench: Workbench) -> Iterator[Row]:
    log, store = bench.big_log(), bench.fresh_path()
    size = 2 * log.stat().st_size

    def content() -> Iterator[bytes]:
        for table in (None, inputs.cipher(1)):
            yield from (block.translate(table) for block in inputs.blocks(log))

    with mounts.ours(store) as writing, (writing.path / "huge").open("wb") as file:
        file.writelines(content())
    with mounts.ours(store) as reading, (reading.path / "huge").open("rb") as source:
        if any(source.read(len(block)) != block for block in content()) or source.read(1):
            raise BenchError("the huge file came back changed")
    title = f"File of {show(size, 'bytes')}"
    peak = max(writing.peak_memory, reading.peak_memory)
    yield Row(f"{title}: peak memory of the daemon, writing and reading back", "bytes", {OURS: peak}, 400e6)

    with mounts.ours(store) as mount, (mount.path / "huge").open("rb") as source:
        before = mount.counters()["decoded_chunks"]
        os.pread(source.fileno(), 4096, size // 2 // 4096 * 4096)
        time.sleep(0.2)  # Any reading ahead counts too.
        decoded = mount.counters()["decoded_chunks"] - before
    yield Row(f"{title}: chunks decoded for 4 KiB from its middle", "count", {OURS: decoded}, 1)


def sparse_file(bench: Workbench) -> Iterator[Row]:
    tree, store = bench.fresh_path(), _empty_store(bench)
    empty = size_of(store)
    tree.mkdir()
    run("truncate", "-s", "100GB", tree / "sparse")
    with mounts.ours(store, "parity=0") as mount:
        copied = run("cp", tree / "sparse", mount.path)
    packed = pack("default", tree, bench.fresh_path())
    for way, size, seconds in (("cp", size_of(store), copied), ("sqpack", packed.size, packed.seconds)):
        title = f"Sparse file of 100 GB by `{way}`"
        # "Nothing" leaves room for the file's entry: a few pages of the index.
        yield Row(f"{title}: growth of the store", "bytes", {OURS: size - empty}, 16384)
        yield Row(f"{title}: time", "seconds", {OURS: seconds})


def overwrites(bench: Workbench) -> Iterator[Row]:
    log, store, final = bench.big_log(), bench.fresh_path(), bench.fresh_path()
    offsets = list(range(0, bench.scaled(500e6), MIB))
    rng = random.Random(8)
    final.mkdir()
    with mounts.ours(store, "profile=fast,parity=0") as mount:
        with log.open("rb") as source, (mount.path / "file").open("wb") as file:
            for round_number in range(11):
                table = inputs.cipher(round_number)
                for offset in offsets:
                    os.pwrite(file.fileno(), os.pread(source.fileno(), MIB, offset).translate(table), offset)
                os.fsync(file.fileno())
                rng.shuffle(offsets)
        run("cp", mount.path / "file", final)
    fresh = pack("fast", final, bench.fresh_path())
    title = f"Store after ten random overwrites of a whole file of {show(bench.scaled(500e6), 'bytes')}"
    yield Row(title, "bytes", {OURS: size_of(store), "fresh store": fresh.size}, 2.0, "fresh store")


EXPERIMENTS = {
    "many-files": many_files,
    "huge-file": huge_file,
    "sparse": sparse_file,
    "overwrites": overwrites,
}
