"""Makes a folder of frozen samples: stores, .sq files, and what each must hold.

    python -m tools.make_samples tests/frozen/NAME     every sample, in a new folder
    python -m tools.make_samples --unreleased          those that no release has yet, again

Samples prove that today's code reads what an earlier release wrote, so a release's folder is never made twice.
"""

import argparse
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path

from squashfs_py.host.disk import Disk
from squashfs_py.offline.copy.run import copy
from squashfs_py.offline.copy.to_remote import ToRemote
from squashfs_py.store.writable import WritableStore

from .passwords import encrypting
from .samples import expected, frames, stores

RELEASED = stores.methods, stores.tree, stores.crashed, stores.limits
# At a release, these join the others, and the folder below gets a new name.
UNRELEASED = (
    stores.snapshots,
    stores.snapshots_crashed,
    stores.containers,
    stores.groups,
    stores.patches,
    stores.parity,
    stores.encrypted,
)

_TESTS = Path(__file__).parents[1] / "tests"
_UNRELEASED_FOLDER = _TESTS / "frozen/v2"


def make_all(folder: Path) -> None:
    _make_stores(folder, RELEASED + UNRELEASED)
    make_copies(folder)
    (folder / "sq").mkdir()
    lines = [*frames.files(folder / "sq"), *frames.containers(folder / "sq")]
    expected.save(folder / "expected" / "sq.jsonl", lines)
    expected.save(folder / "expected" / "archive.jsonl", frames.archive(folder / "sq" / "archive.sq"))


def make_unreleased(folder: Path) -> None:
    _make_stores(folder, UNRELEASED)
    make_copies(folder)
    (folder / "sq").mkdir()
    expected.save(folder / "expected" / "sq.jsonl", frames.containers(folder / "sq"))


def make_copies(folder: Path) -> None:
    """Two images and a remote store. Each holds what the sample store of its name does."""
    (copies := folder / "copies").mkdir()
    with tempfile.TemporaryDirectory() as scratch:
        sources = shutil.copytree(folder / "stores", Path(scratch, "stores"))
        with WritableStore(str(sources / "snapshots"), parity=1) as store:
            store.commit(checkpoint=True)
        copy(str(sources / "snapshots"), str(copies / "snapshots.sqs"))
        with encrypting():
            copy(str(sources / "encrypted"), str(copies / "encrypted.sqs"))
        ToRemote(remote := str(copies / "patches"), Disk()).close()  # which leaves an empty manifest
        for percent in 2, 0:  # so that some of it is retired
            with WritableStore(str(sources / "patches"), parity=percent) as store:
                store.commit(checkpoint=True)
            copy(str(sources / "patches"), remote)


def _make_stores(folder: Path, makers: Iterable[Callable[[Path], list[expected.Line]]]) -> None:
    for name in "stores", "expected":
        (folder / name).mkdir(parents=True)
    for store in makers:
        expected.save(
            folder / "expected" / f"{store.__name__}.jsonl", store(folder / "stores" / store.__name__)
        )


def _freeze(folder: Path, make: Callable[[Path], None]) -> None:
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        make(made := Path(scratch, "samples"))
        files = sorted(path for path in made.rglob("*") if path.is_file())
        sums = [f"{expected.digest(path.read_bytes())}  {path.relative_to(made)}\n" for path in files]
        (made / "SHA256SUMS").write_text("".join(sums))
        if folder.exists():
            shutil.rmtree(folder)
        made.rename(folder)


def _record(sums: Path) -> None:
    records = _TESTS / "released/test_records.py"
    key, digest = f'"{sums.relative_to(_TESTS)}": "', expected.digest(sums.read_bytes())
    records.write_text(re.sub(f"(?<={re.escape(key)})[0-9a-f]*", digest, records.read_text(), count=1))


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description="Make a folder of frozen samples.")
    which = parser.add_mutually_exclusive_group(required=True)
    which.add_argument("folder", type=Path, nargs="?", help="one that does not exist yet")
    which.add_argument("--unreleased", action="store_true", help="replace them, and their recorded hash")
    folder = parser.parse_args(arguments).folder
    if folder is None:
        _freeze(_UNRELEASED_FOLDER, make_unreleased)
        _record(_UNRELEASED_FOLDER / "SHA256SUMS")
    elif os.path.lexists(folder):
        print(
            f"make_samples: {folder}: exists, and samples are never made again; name a new folder",
            file=sys.stderr,
        )
        return 1
    else:
        _freeze(folder, make_all)
    return 0


if __name__ == "__main__":
    sys.exit(main())
