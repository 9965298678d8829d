"""Damage stores at random, and judge check and repair: `python -m tools.damage [--cases N] [--seed N]`.

Each case copies a store, flips, truncates or deletes one to three of its files, and reads every chunk before
and after a repair. A second copy meets a writer first, and its repair must recover as much. With `--crashes`,
every store is a killed writer's: each of its files is deleted in turn, and then single bytes are flipped.

The stores were packed, updated, written through the vfs, or left by a crash. Every file is as likely to be hit as any
other, so those that hold the names are hit often. A record survives if its bytes and those of its context do.
A case fails unless all of this holds:

- Every chunk that reads, before or after the repair, belongs to one version that the file really had.
- `check` and `repair` name exactly the files that do not read.
- If one whole copy of the tree survives, every file is back under its name, and nothing deleted is.
  Only a chunk whose patch is damaged may also come back as it was before.
- Every chunk whose records survive reads after the repair, in its file or in lost+found.
- A snapshot is as it was taken, unless `repair` says that it lost parts of it. Damage in it is named too.

With `--parity PERCENT` the stores have that much, and their sidecars are harmed like any file. Each case then also
harms every file of another copy as far as the guarantee goes. All must read, before and after a writer or a repair.
"""

import argparse
import logging
import os
import random
import re
import shutil
import sys
import tempfile
from collections import Counter
from collections.abc import Iterable
from contextlib import closing, suppress
from itertools import groupby
from pathlib import Path
from stat import S_IFREG, S_ISREG
from typing import NamedTuple

from squashfs_py.errors import StoreError, UnsupportedError
from squashfs_py.host.locks import noted_commit
from squashfs_py.host.parity.shape import HEADER_SIZE, SECTOR, unpack_header
from squashfs_py.index.rows import ROOT
from squashfs_py.offline.check.report import CheckReport
from squashfs_py.offline.check.run import check
from squashfs_py.offline.repair.report import RepairReport
from squashfs_py.offline.repair.run import repair
from squashfs_py.store.reclaim.compaction import compact
from squashfs_py.store.reclaim.plan import COMPLETE
from squashfs_py.store.store import Store
from squashfs_py.store.writable import WritableStore
from squashfs_py.vfs.base import Caller
from squashfs_py.vfs.filesystem import Vfs
from tools import damage_stores
from tools.damage_oracle import Oracle, Survivors, read_files
from tools.damage_stores import CRASHES, KINDS, Specimen
from tools.powercut.verify import small_reserve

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


def files_of(store: Path) -> list[Path]:
    return sorted(path for path in store.rglob("*") if path.is_file())


def harm_at_random(store: Path, rng: random.Random) -> list[str]:
    # With no pack left, it is no store.
    return [
        harm(store, rng)
        for _ in range(rng.choice((1, 1, 1, 2, 2, 3)))
        if len(list(store.rglob("*.pack"))) > 1
    ]


def harm_after_crash(store: Path, rng: random.Random, turn: int) -> list[str]:
    """One file or one byte, and now and then `lock` too, without which damage can pass for a torn tail."""
    files = files_of(store)
    if turn < len(files):
        files[turn].unlink()
        return [f"delete {files[turn].name}"]
    # The newest commit is in one of the newest packs, and near its end.
    path = rng.choice(rng.choice((files, files[-2:])))
    data = bytearray(path.read_bytes())
    at = len(data) - 1 - rng.randrange(min(len(data), rng.choice((1000, 20_000, len(data), len(data)))))
    data[at] ^= rng.randrange(1, 256)
    path.write_bytes(data)
    harms = [f"flip {path.name} at {at}"]
    if rng.random() < 0.15:
        (store / "lock").unlink()
        harms.append("delete lock")
    return harms


def harm(store: Path, rng: random.Random) -> str:
    """Every file is as likely as any other, so the small ones that hold the names are hit often."""
    path = rng.choice(files_of(store))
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


def harm_within_parity(store: Path, rng: random.Random) -> list[str]:
    """Two sectors, a run or a lost end, in each file that has parity. It may not reach to the end of an open pack."""
    harms = []
    for sidecar in sorted(store.rglob("*.parity")):
        path = sidecar.with_suffix("")
        shape = (unpack_header(sidecar.read_bytes()[:HEADER_SIZE]) or (None,))[0]
        assert shape
        longest = min(shape.size, (shape.parity_sectors - 1) * SECTOR + 1 if shape.sectors > 1 else SECTOR)
        kind = rng.choice(("sectors", "run", "end", "sidecar too"))
        places = [(path, rng.randrange(shape.sectors) * SECTOR, SECTOR, shape.size) for _ in range(2)]
        if kind == "end" and path.stat().st_size == shape.size:
            os.truncate(path, shape.size - rng.randint(1, longest))
            places = []
        elif kind == "run":
            places = [(path, rng.randint(0, shape.size - longest), longest, shape.size)]
        elif kind == "sidecar too" and shape.sectors > 1:
            at = rng.randrange(shape.sidecar_size) // SECTOR * SECTOR
            places[1] = sidecar, at, SECTOR, shape.sidecar_size
        for file, start, length, end in places:
            with file.open("r+b") as opened:
                opened.seek(start)
                opened.write(rng.choice((bytes, rng.randbytes))(min(length, end - start)))
        harms.append(f"{kind} of {path.name}")
    return harms


def require_healing(specimen: Specimen, store: Path, with_writer: bool) -> None:
    def require_all(when: str) -> None:
        for name, expected in (None, specimen.files), *specimen.snapshots.items():
            found = {path: file.content for path, file in read_all(store, name).items()}
            require(found.items() >= expected.items(), f"parity has not saved every file {when}")

    require_all("from the start")
    found = check(str(store))
    require(not (found.damaged or found.problems or found.beyond_parity), "check calls it more than healable")
    if with_writer:
        require(write_and_tidy(store), "a writer was refused")
        require_all("after a writer")
    require(repair(str(store)).complete, "the repair is not complete")
    require_all("after the repair")


def read_all(path: Path, at: str | None = None) -> dict[bytes, File]:
    """Through the same calls as a mount. Raises StoreError if the store does not open, or cannot be listed."""
    files = {}
    with closing(Vfs(Store(str(path), _CACHE, at=at))) as vfs:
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


def write_and_tidy(path: Path) -> bool:
    """As much of what a mount does as the store allows. Returns whether it let a writer in."""
    try:
        store = WritableStore(str(path))
    except StoreError:
        return False
    with store, suppress(StoreError), closing(Vfs(store)) as vfs:
        changes, caller = vfs.changes, Caller(os.getuid(), os.getgid())
        with suppress(StoreError):
            number, _ = changes.namespace.create(ROOT, b"later", S_IFREG | 0o644, caller)
            changes.writing.write(number, 0, b"written after the damage")
            vfs.sync(number)
        with suppress(StoreError):
            changes.upkeep.settle_all()
        compact(store, COMPLETE)
    return True


class Trial:
    def __init__(self, specimen: Specimen, oracle: Oracle, store: Path, counts: Counter[str]) -> None:
        self._specimen = specimen
        self._oracle = oracle
        self._store = store
        self._counts = counts
        self._survivors: Survivors = oracle.survivors(store)

    def run(self) -> None:
        self._before()
        with tempfile.TemporaryDirectory(dir=self._store.parent) as folder:
            after_a_writer = self._after_a_writer(Path(shutil.copytree(self._store, Path(folder, "store"))))
        report = self._repair(self._store)
        files = read_all(self._store)
        self._no_wrong_bytes(files)
        self._names_the_unreadable(report.after, files)
        require(not report.after.problems, f"repair left problems: {report.after.problems}")
        if self._survivors.names:
            self._all_in_place(report, files)
        else:
            self._all_somewhere(report, files)
        self._snapshots_hold(report)
        if after_a_writer is not None:
            self._no_worse(files, after_a_writer)

    def _before(self) -> None:
        try:
            report = check(str(self._store))
        except StoreError as error:
            require(
                isinstance(error, UnsupportedError) or "sqstore repair" in str(error), f"no way out: {error}"
            )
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
            may_seem_torn = self._specimen.crashed and not self._survivors.note
            require(may_seem_torn, "check found a store sound that went back in time")
            self._counts[
                "before: a crashed store lost `lock` and its last commits, which looks like a torn tail"
            ] += 1

    def _after_a_writer(self, store: Path) -> dict[bytes, File] | None:
        """What a repair then recovers. None if the writer was refused, and left all as it was."""
        before = read_files(store)
        if write_and_tidy(store):
            self._counts["writer: let in"] += 1
            self._repair(store)
            return read_all(store)
        self._counts["writer: refused"] += 1
        after = read_files(store)
        require(
            {**before, "lock": b""} == {**after, "lock": b""}, "a writer was refused, but changed the store"
        )
        if self._survivors.note:
            require(
                noted_commit(str(store)) == noted_commit(str(self._store)), "a refused writer lost the note"
            )
        return None

    def _no_worse(self, at_once: dict[bytes, File], later: dict[bytes, File]) -> None:
        """Only of what was acknowledged: any writer clears away what a killed one had not committed."""
        committed = {name: file for name, file in at_once.items() if not self._oracle.is_uncommitted(name)}
        before, acknowledged, after = _readable(at_once), _readable(committed), _readable(later)
        for name, content in self._specimen.files.items():
            survives = self._survivors.chunks[name]
            for offset, record_id in self._oracle.chunks[name].items():
                chunk = self._chunk(content, offset, record_id)
                if chunk in (before if survives[offset] else acknowledged) and chunk not in after:
                    may_go = not self._specimen.crashed and not survives[offset]
                    require(may_go, f"a writer destroyed {name!r} at {offset}")
                    self._counts["writer: in a closed store, reclaimed a dead copy of a damaged chunk"] += 1
            if all(survives.values()) and name in at_once and at_once[name].content == content:
                require(name in later and later[name].content == content, f"a writer cost {name!r} its place")

    def _repair(self, store: Path) -> RepairReport:
        try:
            return repair(str(store))
        except UnsupportedError as error:
            require("move index.db" in str(error), f"refused: {error}")
            self._counts["index.db seemed to be from a later release, and was moved away as advised"] += 1
            (store / "index.db").unlink()
            return repair(str(store))

    def _chunk(self, content: bytes, offset: int, record_id: int) -> bytes:
        """As `_readable` gives it."""
        return content[offset : offset + self._oracle.sizes[record_id]].rstrip(b"\0")

    def _is_current(self, files: dict[bytes, File]) -> bool:
        return {name: file.content for name, file in files.items()} == self._specimen.files

    def _no_wrong_bytes(self, files: dict[bytes, File]) -> None:
        versions = self._specimen.versions
        for name, file in files.items():
            self._counts["chunks read"] += len(file.chunks)
            if re.fullmatch(rb"lost\+found/(record-|inode-\d+\.chunk-)\d+(\.\d+)?", name):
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

    def _snapshots_hold(self, report: RepairReport) -> None:
        with Store(str(self._store)) as store:
            names = [snapshot.name for snapshot in store.snapshots.all()]
        taken = self._specimen.snapshots
        require(names == [*taken] or not self._survivors.names, f"the snapshots are now {names}")
        for name in names:
            files = read_all(self._store, name)
            self._no_wrong_bytes(files)
            named = {
                each.path
                for each in report.after.in_snapshots
                if each.place <= names.index(name) <= names.index(each.last)
            }
            unreadable = {path for path, file in files.items() if file.content is None}
            require(
                named == unreadable, f"named and unreadable files of {name} differ in {named ^ unreadable}"
            )
            if name not in taken or any(repr(name) in line for line in report.lost_history):
                require(not self._survivors.names, f"a loss in {name} was reported")
                self._counts["snapshots of which parts were reported lost"] += 1
                continue
            require(files.keys() == taken[name].keys(), f"{name} has other names")
            for path, file in files.items():
                require(file.is_part_of(taken[name][path]), f"{path!r} has changed in {name}")
            lost = unreadable & self._survivors.in_snapshots[name]
            require(
                not lost or not self._survivors.names,
                f"{lost} do not read in {name}, though their records survive",
            )
            self._counts[
                f"snapshots as they were taken{', though history was lost' * bool(report.lost_history)}"
            ] += 1

    def _all_in_place(self, report: RepairReport, files: dict[bytes, File]) -> None:
        self._counts["after: every name is back"] += 1
        extra = files.keys() - self._specimen.files.keys()
        require(extra == set(report.found), f"names from nowhere: {extra}")
        earlier = extra & self._survivors.under_patches
        self._counts["chunks saved as they were before a damaged patch"] += len(earlier)
        require(self._specimen.crashed or extra == earlier, f"dead data came back: {extra - earlier}")
        # Without index.db, any find makes a repair allow that later commits are lost.
        losses = [line for line in report.lost_history if not (earlier and "if it was ever saved" in line)]
        require(not (report.gone or losses) or extra - earlier, "a loss of names was reported")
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
        readable = _readable(files) | _readable_in_snapshots(self._store)

        def require_found(content: bytes, offset: int, record_id: int, owner: str) -> None:
            chunk = self._chunk(content, offset, record_id)
            require(
                not chunk or chunk in readable, f"the chunk of {owner} at {offset} survives, but is nowhere"
            )

        for name, chunks in self._survivors.chunks.items():
            content = self._specimen.files[name]
            for offset in filter(chunks.__getitem__, chunks):
                require_found(content, offset, self._oracle.chunks[name][offset], repr(name))
            if all(chunks.values()):
                in_place = name in files and files[name].content == content
                where = "under their name" if in_place else "in lost+found, or under an older name"
                self._counts[f"files whose records survive, read {where}"] += 1
        for snapshot, names in self._survivors.in_snapshots.items():
            for name in names:
                content = self._specimen.snapshots[snapshot][name]
                for offset, record_id in self._oracle.in_snapshots[snapshot][name].items():
                    require_found(content, offset, record_id, f"{name!r} in {snapshot}")
        current = {name: file for name, file in files.items() if not name.startswith(b"lost+found")}
        if report.complete and not report.found and not report.notes and not self._is_current(current):
            require(not self._survivors.note, "repair did not say that commits are lost")
            self._counts["after: the end of the history was cut off without a trace"] += 1


def _readable(files: dict[bytes, File]) -> set[bytes]:
    return {chunk.rstrip(b"\0") for file in files.values() for chunk in file.chunks.values() if chunk}


def _readable_in_snapshots(path: Path) -> set[bytes]:
    with Store(str(path)) as store:
        return {chunk for each in store.snapshots.all() for chunk in _readable(read_all(path, each.name))}


def run(
    cases: Iterable[int],
    seed: int,
    folder: Path,
    cases_for_a_store: int = _CASES_FOR_A_STORE,
    crashes: bool = False,
    only_kind: str | None = None,
    parity: int = 0,
) -> tuple[Counter[str], list[str]]:
    """Returns what happened how often, and the failures."""
    counts: Counter[str] = Counter()
    failures = []
    kinds = [only_kind] if only_kind else CRASHES if crashes else KINDS
    for batch, group in groupby(cases, lambda case: case // cases_for_a_store):
        kind = kinds[batch % len(kinds)]
        specimen = damage_stores.make(kind, folder / str(batch), seed + batch, parity)
        oracle = Oracle(specimen)
        counts.update(["stores", *(f"stores with {feature}" for feature in oracle.features)])
        for case in group:
            rng = random.Random(f"{seed} {case}")
            store = Path(shutil.copytree(specimen.path, folder / "damaged"))
            harms = (
                harm_after_crash(store, rng, case % cases_for_a_store)
                if crashes
                else harm_at_random(store, rng)
            )
            counts.update(["cases", *(f"harm: {each.split()[0]}" for each in harms)])
            try:
                with small_reserve():
                    Trial(specimen, oracle, store, counts).run()
                    if parity:
                        shutil.rmtree(store)
                        harms = harm_within_parity(shutil.copytree(specimen.path, store), rng)
                        require_healing(specimen, store, with_writer=rng.random() < 0.5)
                        counts["files that were harmed within their parity, and healed"] += len(harms)
            except (Failure, StoreError) as failure:
                failures.append(f"case {case} ({kind}; {', '.join(harms)}): {failure}")
            shutil.rmtree(store)
    return counts, failures


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases-for-a-store", type=int, default=_CASES_FOR_A_STORE)
    parser.add_argument("--crashes", action="store_true", help="harm only stores whose writer was killed")
    parser.add_argument("--kind", choices=sorted({*KINDS, *CRASHES}), help="harm only stores of this kind")
    parser.add_argument("--parity", type=int, default=0, metavar="PERCENT", help="give the stores that much")
    parser.add_argument("--only", type=int, nargs="+", metavar="CASE", help="run just these, in rising order")
    args = parser.parse_args()
    logging.disable(logging.WARNING)  # each healed read gives one
    with tempfile.TemporaryDirectory() as folder:
        counts, failures = run(
            args.only or range(args.cases),
            args.seed,
            Path(folder),
            args.cases_for_a_store,
            args.crashes,
            args.kind,
            args.parity,
        )
    for what, count in sorted(counts.items()):
        print(f"{count:9,}  {what}")
    print(*failures, f"{len(failures):9,}  failures", sep="\n")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
