"""Damage stores at random, and judge check and repair: `python -m tools.damage [--cases N] [--seed N]`.

Each case copies a store, flips, truncates or deletes one to three of its files, and reads every chunk before
and after a repair. docs/repair.md says what is demanded.
"""

import argparse
import random
import re
import shutil
import sys
import tempfile
from collections import Counter
from collections.abc import Iterable
from contextlib import closing
from itertools import groupby
from pathlib import Path
from stat import S_ISREG
from typing import NamedTuple

from squashfs_py.errors import StoreError, UnsupportedError
from squashfs_py.offline.check.report import CheckReport
from squashfs_py.offline.check.run import check
from squashfs_py.offline.repair.report import RepairReport
from squashfs_py.offline.repair.run import repair
from squashfs_py.store.store import Store
from squashfs_py.vfs.filesystem import Vfs
from tools import damage_stores
from tools.damage_oracle import Oracle, Survivors
from tools.damage_stores import KINDS, Specimen

_CASES_FOR_A_STORE = 50
_CACHE = 1 << 18


class Failure(Exception):
    """A promise was broken."""


class File(NamedTuple):
    number: int
    size: int
    chunks: dict[int, bytes | None]  # by offset, holes too; None where reading fails

    @property
    def content(self) -> bytes | None:
        parts = [chunk for chunk in self.chunks.values() if chunk is not None]
        return b"".join(parts) if len(parts) == len(self.chunks) else None

    def is_part_of(self, version: bytes) -> bool:
        return len(version) == self.size and all(
            chunk is None or version.startswith(chunk, offset) for offset, chunk in self.chunks.items()
        )


def require(condition: object, message: str) -> None:
    if not condition:
        raise Failure(message)


def harm(store: Path, rng: random.Random) -> str:
    """Every file is as likely as any other, so the small ones that hold the names are hit often."""
    path = rng.choice(sorted(path for path in store.rglob("*") if path.is_file() and path.name != "lock"))
    data = bytearray(path.read_bytes())
    kind = rng.choices(("flip", "scribble", "truncate", "delete"), (5, 1, 2, 2))[0] if data else "delete"
    at = rng.randrange(min(len(data), rng.choice((128, *[len(data)] * 5))) or 1)
    if kind == "delete":
        path.unlink()
        return f"delete {path.name}"
    if kind == "flip":
        data[at] ^= 1 << rng.randrange(8)
    elif kind == "scribble":
        data[at : at + 512] = rng.choice((bytes, rng.randbytes))(len(data[at : at + 512]))
    else:
        del data[at:]
    path.write_bytes(data)
    return f"{kind} {path.name} at {at}"


def read_all(path: Path) -> dict[bytes, File]:
    """Through the same calls as a mount. Raises StoreError if the store does not open, or cannot be listed."""
    files = {}
    with closing(Vfs(Store(str(path), _CACHE))) as vfs:
        for name, number, inode in list(vfs.store.tree.walk()):
            if S_ISREG(inode.mode):
                files[name] = File(number, inode.size, {})
                for offset in range(0, inode.size, 1 << inode.chunk_shift):
                    try:
                        files[name].chunks[offset] = bytes(
                            vfs.reading.read(number, offset, 1 << inode.chunk_shift)
                        )
                    except (StoreError, OSError):
                        files[name].chunks[offset] = None
    return files


class Trial:
    def __init__(self, specimen: Specimen, oracle: Oracle, store: Path, counts: Counter[str]) -> None:
        self._specimen = specimen
        self._oracle = oracle
        self._store = store
        self._counts = counts
        self._survivors: Survivors = oracle.survivors(store)

    def run(self) -> None:
        self._before()
        report = self._repair()
        files = read_all(self._store)
        self._no_wrong_bytes(files)
        self._names_the_unreadable(report.after, files)
        require(not report.after.problems, f"repair left problems: {report.after.problems}")
        if self._survivors.names:
            self._all_in_place(report, files)
        else:
            self._all_somewhere(report, files)

    def _before(self) -> None:
        try:
            report = check(str(self._store))
        except StoreError:
            self._counts["before: refused to open"] += 1
            return
        self._counts["before: check found it sound" if report.sound else "before: check found damage"] += 1
        try:
            files = read_all(self._store)
        except StoreError:
            require(report.problems, "check found no problem in a store that cannot be listed")
            return
        self._no_wrong_bytes(files)
        if report.records:
            self._names_the_unreadable(report, files)
        if report.sound and not self._is_current(files):
            require(self._specimen.crashed, "check found a store sound that went back in time")
            self._counts["before: a crashed store lost its last commits, which looks like a torn tail"] += 1

    def _repair(self) -> RepairReport:
        try:
            return repair(str(self._store))
        except UnsupportedError as error:
            require("move index.db" in str(error), f"refused: {error}")
            self._counts["index.db seemed to be from a later release, and was moved away as advised"] += 1
            (self._store / "index.db").unlink()
            return repair(str(self._store))

    def _is_current(self, files: dict[bytes, File]) -> bool:
        return {name: file.content for name, file in files.items()} == self._specimen.files

    def _no_wrong_bytes(self, files: dict[bytes, File]) -> None:
        versions = self._specimen.versions
        for name, file in files.items():
            self._counts["chunks read"] += len(file.chunks)
            if re.fullmatch(rb"lost\+found/(record-|inode-\d+\.chunk-)\d+", name):
                content = file.content
                everything = (version for each in versions.values() for version in each)
                is_true = content is not None and any(content in version for version in everything)
            else:
                origin = re.fullmatch(
                    rb"lost\+found/inode-(\d+)[^/]*", name
                )  # a torn commit's files get new numbers
                is_true = any(
                    map(file.is_part_of, versions.get(int(origin[1]) if origin else file.number, ()))
                )
            require(is_true, f"WRONG BYTES in {name!r}")

    def _names_the_unreadable(self, report: CheckReport, files: dict[bytes, File]) -> None:
        unreadable = {name for name, file in files.items() if file.content is None}
        named = {name for name, _ in report.damaged + report.unsupported}
        require(named == unreadable, f"named and unreadable files differ in {named ^ unreadable}")

    def _all_in_place(self, report: RepairReport, files: dict[bytes, File]) -> None:
        self._counts["after: every name is back"] += 1
        extra = files.keys() - self._specimen.files.keys()
        require(extra == set(report.found), f"names from nowhere: {extra}")
        require(self._specimen.crashed or not extra, f"dead data came back: {extra}")
        require((not report.gone and not report.lost_history) or extra, "a loss of names was reported")
        for name, chunks in self._survivors.chunks.items():
            require(
                name in files and files[name].is_part_of(self._specimen.files[name]),
                f"{name!r} is not current",
            )
            lost = [
                offset for offset, alive in chunks.items() if alive and files[name].chunks[offset] is None
            ]
            require(not lost, f"{name!r} does not read at {lost}, though its records survive")
            self._counts["files whose records survive, read under their name"] += all(chunks.values())

    def _all_somewhere(self, report: RepairReport, files: dict[bytes, File]) -> None:
        self._counts["after: every copy of some commit was hit"] += 1
        readable = {chunk.rstrip(b"\0") for file in files.values() for chunk in file.chunks.values() if chunk}
        for name, chunks in self._survivors.chunks.items():
            content = self._specimen.files[name]
            for offset in filter(chunks.__getitem__, chunks):
                chunk = content[
                    offset : offset + self._oracle.sizes[self._oracle.chunks[name][offset]]
                ].rstrip(b"\0")
                require(
                    not chunk or chunk in readable,
                    f"the chunk of {name!r} at {offset} survives, but is nowhere",
                )
            if all(chunks.values()):
                in_place = name in files and files[name].content == content
                where = "under their name" if in_place else "in lost+found, or under an older name"
                self._counts[f"files whose records survive, read {where}"] += 1
        current = {name: file for name, file in files.items() if not name.startswith(b"lost+found")}
        if report.complete and not report.found and not report.notes and not self._is_current(current):
            self._counts["after: the end of the history was cut off without a trace"] += 1


def run(
    cases: Iterable[int], seed: int, folder: Path, cases_for_a_store: int = _CASES_FOR_A_STORE
) -> tuple[Counter[str], list[str]]:
    """Returns what happened how often, and the failures."""
    counts: Counter[str] = Counter()
    failures = []
    for batch, group in groupby(cases, lambda case: case // cases_for_a_store):
        kind = KINDS[batch % len(KINDS)]
        specimen = damage_stores.make(kind, folder / str(batch), seed + batch)
        oracle = Oracle(specimen)
        counts.update(["stores", *(f"stores with {feature}" for feature in oracle.features)])
        for case in group:
            rng = random.Random(f"{seed} {case}")
            store = Path(shutil.copytree(specimen.path, folder / "damaged"))
            harms = []
            for _ in range(rng.choice((1, 1, 1, 2, 2, 3))):
                if len(list(store.rglob("*.pack"))) > 1:  # with nothing left, it is no store
                    harms.append(harm(store, rng))
            counts.update(["cases", *(f"harm: {each.split()[0]}" for each in harms)])
            try:
                Trial(specimen, oracle, store, counts).run()
            except (Failure, StoreError) as failure:
                failures.append(f"case {case} ({kind}; {', '.join(harms)}): {failure}")
            shutil.rmtree(store)
    return counts, failures


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases-for-a-store", type=int, default=_CASES_FOR_A_STORE)
    parser.add_argument("--only", type=int, nargs="+", metavar="CASE", help="run just these, in rising order")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        counts, failures = run(
            args.only or range(args.cases), args.seed, Path(folder), args.cases_for_a_store
        )
    for what, count in sorted(counts.items()):
        print(f"{count:9,}  {what}")
    print(*failures, f"{len(failures):9,}  failures", sep="\n")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
