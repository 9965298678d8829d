"""What parity saves, and what it and encryption cost."""

import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from squashfs_py.crypto import keyring
from squashfs_py.crypto.cipher import stretch
from squashfs_py.crypto.password import Password
from squashfs_py.store.store import Store
from tools.bench import bad_sectors, mounts
from tools.bench.packers import size_of
from tools.bench.process import product, run
from tools.bench.rows import OURS, Row
from tools.bench.workbench import Workbench, medians

PLAIN = "`--parity 0`"
UNENCRYPTED = "not encrypted"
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


def _password_file(bench: Workbench) -> str:
    (path := bench.fresh_path()).write_text("the benchmark's password")
    return str(path)


def encrypted_sectors(bench: Workbench) -> Iterator[Row]:
    count, file = bench.scaled(1000), _password_file(bench)
    store, _ = _packed(bench, "--encrypt", "--password-file", file)
    losses = bad_sectors.files_lost(store, bench.tree, count, partial(Store, password=Password(file=file)))
    title = f"{count:,} random bad sectors in the encrypted {bench.corpus} store: those that cost a file"
    yield Row(title, "count", {OURS: sum(map(bool, losses))}, 0)


def _derivation() -> float:
    started = time.perf_counter()
    stretch(b"password", bytes(16), keyring.COST)
    return time.perf_counter() - started


def encryption_costs(bench: Workbench) -> Iterator[Row]:
    """Each command derives a key once. The least time that takes here is subtracted from the encrypted runs."""
    title, file = f"{bench.corpus}, encrypted", _password_file(bench)
    flags = {OURS: ("--password-file", file), UNENCRYPTED: ()}
    derivation = min(_derivation() for _ in range(bench.runs + 1))
    yield Row("Deriving a key from a password", "seconds", {OURS: derivation})

    def timed(work: str, seconds: dict[str, float]) -> Row:
        seconds[OURS] -= derivation
        return Row(f"{title}: {work}, less that derivation", "seconds", seconds, 1.15, UNENCRYPTED)

    packs = bench.alternate({name: partial(_packed, bench, *each) for name, each in flags.items()})
    stores = {name: each[-1][0] for name, each in packs.items()}
    yield Row(f"{title}: size", "bytes", medians(packs, lambda each: size_of(each[0])), 1.05, UNENCRYPTED)
    yield timed("time to pack", medians(packs, lambda each: each[1]))

    def extract(name: str) -> float:
        return run(product("sqstore"), "extract", stores[name], "--tar", "-", *flags[name])

    def read_mounted(name: str) -> float:
        with mounts.ours(stores[name], f"ro,password_file={file}" if flags[name] else "ro") as mount:
            return run("sh", "-c", 'tar -cf - -C "$0" . | cat', mount.path)

    yield timed(
        "`extract --tar`", medians(bench.alternate({name: partial(extract, name) for name in flags}), float)
    )
    samples = bench.alternate({name: partial(read_mounted, name) for name in flags})
    yield Row(f"{title}: `tar` of a cold mount", "seconds", medians(samples, float), 1.15, UNENCRYPTED)


EXPERIMENTS = {
    "bad-sectors": sectors,
    "parity-costs": parity_costs,
    "bad-sectors-encrypted": encrypted_sectors,
    "encryption-costs": encryption_costs,
}
