"""Fuzz the readers of a store: `python -m tools.fuzz_store [--cases N] [--seed N] [--first N]`.

Each case changes records, commits or the index, and makes the checksums valid again. Every command, and the vfs,
must then work or refuse in words, within 20 CPU seconds and 1 GiB. A repair must leave no problem behind,
and each snapshot a tree that holds up when it is checked by itself, as the live one is.
"""

import argparse
import gc
import io
import os
import random
import resource
import shutil
import signal
import sys
import tempfile
import traceback
from collections import Counter
from contextlib import closing, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from stat import S_ISDIR, S_ISREG

from sqcodecs.errors import CodecError
from squashfs_py.cli import sqstore
from squashfs_py.errors import StoreError
from squashfs_py.index.rows import ROOT
from squashfs_py.offline.check.records import RecordCheck
from squashfs_py.offline.check.report import CheckReport
from squashfs_py.offline.check.run import check
from squashfs_py.offline.check.tree import TreeCheck
from squashfs_py.store.store import Store
from squashfs_py.store.writable import WritableStore
from squashfs_py.vfs.filesystem import Vfs
from tools import damage_stores
from tools.fuzz_mutations import mutate

CPU_SECONDS_FOR_A_CASE = 20
MEMORY = 1 << 30
_KINDS = ("mounted", "crashed", "updated", "with-snapshots", "crashed-with-snapshots")
_REFUSALS = (StoreError, CodecError, OSError)
_FILES_TOUCHED = 12


class OutOfTime(BaseException):
    pass


def command(*words: object) -> int:
    complaints = io.StringIO()
    with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere), redirect_stderr(complaints):
        status = sqstore.main(list(map(str, words)))
    text = complaints.getvalue()
    assert status in (0, 1, 3) and (text or not status), f"{words[0]}: exit {status}, and it said {text!r}"
    assert "out of memory" not in text and "\x1b" not in text, text
    return status


def small_files(store: Path) -> list[str]:
    """A hole may be of any size, and `cat` would rightly print all of it."""
    names = []
    with suppress(*_REFUSALS), Store(str(store)) as reader:
        for path, _, inode in reader.tree.walk():
            if S_ISREG(inode.mode) and inode.size < 1 << 20:
                names.append("/" + os.fsdecode(path))
    return names[:_FILES_TOUCHED] or ["/a"]


def use_as_a_mount(store: Path, rng: random.Random) -> None:
    with suppress(*_REFUSALS):
        writer = WritableStore(str(store), 1 << 20)
        with closing(writer), closing(Vfs(writer)) as vfs:
            directories, seen = [ROOT], {ROOT}
            while directories:
                directory = directories.pop()
                for name, _ in list(writer.tree.entries(directory)):
                    with suppress(*_REFUSALS):
                        number, inode = vfs.lookup(directory, name) or (ROOT, vfs.inode(ROOT))
                        if S_ISDIR(inode.mode) and number not in seen:
                            seen.add(number)
                            directories.append(number)
                        elif S_ISREG(inode.mode):
                            vfs.reading.read(number, 0, 1 << 16)
                            if rng.random() < 0.1:
                                vfs.changes.writing.write(number, rng.randrange(9000), b"new")
                            elif rng.random() < 0.3:
                                vfs.changes.namespace.remove(directory, name, is_directory=False)


def use_snapshots(store: Path, scratch: Path, rng: random.Random) -> None:
    names = []
    with suppress(*_REFUSALS), Store(str(store)) as reader:
        names = [snapshot.name for snapshot in reader.snapshots.all()]
    command("snapshot", "list", store)
    if names:
        name = rng.choice(names)
        command("extract", store, scratch / "past", f"--at={name}")
        command("diff", "--", store, name)
        command("snapshot", rng.choice(("delete", "restore")), "--", store, name)


def require_sound_snapshots(store: Path) -> None:
    with Store(str(store)) as reader:
        for snapshot in reader.snapshots.all():
            view, report = reader.at(snapshot), CheckReport()
            TreeCheck(view, RecordCheck(view, report), report).run()
            # Those lists, and the chunks of files without a name, are the live tree's.
            problems = [
                each for each in report.problems if "listed for" not in each and "to no file" not in each
            ]
            assert not problems, f"repair left {problems} in a snapshot"


def exercise(store: Path, scratch: Path, rng: random.Random) -> str:
    checked = command("check", store)
    command("ls", "-lR", store)
    command("stats", store)
    command("cat", store, rng.choice(small_files(store)))
    extracted = command("extract", store, scratch / "out")
    use_snapshots(Path(shutil.copytree(store, scratch / "snapshots")), scratch, rng)
    use_as_a_mount(Path(shutil.copytree(store, scratch / "mounted")), rng)
    if command("repair", store) == 1:
        return "refused by repair"
    problems = check(str(store)).problems
    assert not problems, f"repair left {problems}"
    require_sound_snapshots(store)
    return {0: "harmless", 1: "refused at opening", 3: "named by check"}[checked] + (
        ", but extract skipped something" if extracted and not checked else ""
    )


def _out_of_time(*_: object) -> None:
    raise OutOfTime


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--first", type=int, default=0, help="the case to start from")
    parser.add_argument("--kinds", nargs="+", choices=_KINDS, default=_KINDS, help="of stores")
    args = parser.parse_args()
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY, MEMORY))
    signal.signal(signal.SIGPROF, _out_of_time)
    outcomes: Counter[str] = Counter()
    with tempfile.TemporaryDirectory() as folder:
        specimens = [damage_stores.make(kind, Path(folder, kind), args.seed) for kind in args.kinds]
        for case in range(args.first, args.first + args.cases):
            rng = random.Random(f"{args.seed} {case}")
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                store = Path(shutil.copytree(rng.choice(specimens).path, Path(scratch, "store")))
                try:
                    mutation = mutate(store, rng)
                except (StoreError, ValueError, OverflowError):
                    outcomes["the writer would not write it"] += 1
                    continue
                signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS_FOR_A_CASE)
                try:
                    outcomes[exercise(store, Path(scratch), rng)] += 1
                except (Exception, OutOfTime):
                    outcomes["FAILED"] += 1
                    print(f"case {case} ({mutation}):\n{traceback.format_exc(limit=-4)}", flush=True)
                signal.setitimer(signal.ITIMER_PROF, 0)
            gc.unfreeze()  # each command takes the process for its own, and freezes the last one's garbage
            gc.collect()
    for outcome, count in sorted(outcomes.items()):
        print(f"{count:9,}  {outcome}")
    return 1 if outcomes["FAILED"] else 0


if __name__ == "__main__":
    sys.exit(main())
