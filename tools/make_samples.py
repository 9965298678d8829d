"""Makes a folder of frozen samples: stores, .sq files, and what each must hold.

    python -m tools.make_samples tests/frozen/NAME

Samples prove that today's code reads what an earlier release wrote, so a folder is never made twice.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

from .samples import expected, frames, stores

STORES = stores.methods, stores.tree, stores.crashed, stores.limits


def make(folder: Path) -> None:
    for name in "stores", "sq", "expected":
        (folder / name).mkdir(parents=True)
    for store in STORES:
        expected.save(
            folder / "expected" / f"{store.__name__}.jsonl", store(folder / "stores" / store.__name__)
        )
    expected.save(folder / "expected" / "sq.jsonl", frames.files(folder / "sq"))
    expected.save(folder / "expected" / "archive.jsonl", frames.archive(folder / "sq" / "archive.sq"))
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    sums = [f"{expected.digest(path.read_bytes())}  {path.relative_to(folder)}\n" for path in files]
    (folder / "SHA256SUMS").write_text("".join(sums))


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description="Make a folder of frozen samples.")
    parser.add_argument("folder", type=Path, help="one that does not exist yet")
    folder = parser.parse_args(arguments).folder
    if os.path.lexists(folder):
        print(
            f"make_samples: {folder}: exists, and samples are never made again; name a new folder",
            file=sys.stderr,
        )
        return 1
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        make(Path(scratch, "samples"))
        Path(scratch, "samples").rename(folder)
    return 0


if __name__ == "__main__":
    sys.exit(main())
