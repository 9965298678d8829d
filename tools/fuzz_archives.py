"""Fuzz the readers of archives: `python -m tools.fuzz_archives [NAME...] [--cases N] [--seed N]`.

Each case damages a sound archive and packs it into a rehearsal, under a cap on memory. It must end in time, with
files or with a StoreError of one line. To add a format, put a module in tools/archive_seeds/ that has a `SEEDS` table.
"""

import argparse
import faulthandler
import pkgutil
import random
import resource
import sys
import tempfile
import traceback
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path

from squashfs_py.errors import StoreError
from squashfs_py.index.rows import Inode
from squashfs_py.offline.pack.names import Names, Reader, plain_directory
from squashfs_py.offline.pack.report import PackReport
from squashfs_py.offline.pack.run import PackOptions, open_source
from squashfs_py.store.rehearsal import Rehearsal

from . import archive_seeds
from .archive_seeds import Maker, Seed

MEMORY = 2 << 30  # of address space: the largest window that a reader allows, and as much again
SECONDS_FOR_A_CASE = 20
_ENOUGH = 64 << 20  # of one file; a size that damage made huge is no fault
_NUMBERS = (0, 1, 2, 7, 8, 255, 256, 4095, 4096, *((1 << bits) - 1 for bits in (15, 16, 24, 31, 32, 63, 64)))
_SPELLINGS = b"\0\xff\x80-0179Ff \n/.\\"


def makers() -> dict[str, Maker]:
    modules = [
        each.name for each in pkgutil.iter_modules(archive_seeds.__path__, f"{archive_seeds.__name__}.")
    ]
    return {name: make for module in modules for name, make in import_module(module).SEEDS.items()}


def damage(rng: random.Random, data: bytes) -> bytes:
    changed = bytearray(data)
    for _ in range(rng.choice((1, 1, 1, 2, 3, 8))):
        at = rng.choice(list(_places(rng, changed)))
        width = rng.choice((1, 2, 4, 8))
        match rng.randrange(12):
            case 0:
                del changed[at:]
            case 1:
                del changed[at : at + rng.choice((width, 512))]
            case 2:
                changed[at:at] = changed[(start := rng.randrange(len(changed) or 1)) : start + 64 * width]
            case 3 | 4:
                changed[at : at + width] = (rng.choice(_NUMBERS) % 256**width).to_bytes(width, "little")
            case 5 | 6:
                changed[at : at + width] = bytes([rng.choice(_SPELLINGS)]) * width
            case 7:
                changed[at : at + 1] = bytes([rng.choice(_SPELLINGS)])
            case 8:
                changed[at : at + 1] = rng.randbytes(1)
            case _:
                changed[at : at + 1] = bytes(byte ^ 1 << rng.randrange(8) for byte in changed[at : at + 1])
    return bytes(changed)


def _places(rng: random.Random, data: bytearray) -> Iterator[int]:
    """Headers lie at either end, and padding is of little interest."""
    size = len(data) or 1
    yield rng.randrange(min(size, 200))
    yield size - 1 - rng.randrange(min(size, 200))
    yield (anywhere := rng.randrange(size))
    yield from [min(size - len(data[anywhere:].lstrip(b"\0")), size - 1)] * 3


class _Discarding(Names):
    def file(
        self, directory: int, name: bytes, inode: Inode, read: Reader, *, has_links: bool = False
    ) -> int:
        last, total = -1, 0
        for position, content in read(1 << 16):
            if position <= last or len(content) > 1 << 16 or (position << 16) + len(content) > inode.size:
                raise AssertionError(f"chunk {position} is out of order, or lies outside its file")
            last, total = position, total + len(content)
            if total > _ENOUGH:
                raise StoreError("enough")
        return self.special(directory, name, inode)

    def commit(self) -> None:
        pass


def read_all(path: Path) -> PackReport:
    report = PackReport(lambda message: None)
    names = _Discarding(Rehearsal(None, plain_directory(0)).editor, may_delete=False)
    with open_source(str(path), "") as source:
        source.pack(PackOptions().job(names, report, lambda size: None))
    return report


def require_sound(seed: Seed, path: Path) -> None:
    path.write_bytes(seed.seal(seed.data))
    report = read_all(path)
    if report.skipped or not report.files:
        raise AssertionError(f"the seed itself is not read: {report.skipped}")


def run_case(seed: Seed, number: int, path: Path) -> bool:
    """Whether the damage was noticed. Raises if a reader is at fault."""
    path.write_bytes(seed.seal(damage(random.Random(number), seed.data)))
    try:
        return bool(read_all(path).skipped)
    except StoreError as error:
        if "\n" in str(error):
            raise AssertionError("the message has several lines") from error
        return True


def main() -> int:
    known = makers()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(known), metavar="NAME", help=", ".join(known))
    parser.add_argument("--cases", type=int, default=3000, help="for each name (default: 3000)")
    parser.add_argument("--seed", type=int, default=0, help="of the first case (default: 0)")
    args = parser.parse_args()
    if unknown := set(args.names) - set(known):
        parser.error(f"unknown name {unknown.pop()!r}; choose from {', '.join(known)}")
    faulthandler.enable()
    failures = 0
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "case")
        print(f"if the run dies, {path} is the archive that killed it", flush=True)
        seeds = {name: known[name](Path(tempfile.mkdtemp(dir=folder))) for name in args.names}
        resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
        for name, seed in seeds.items():
            require_sound(seed, path)
            noticed = 0
            for number in range(args.seed, args.seed + args.cases):
                faulthandler.dump_traceback_later(SECONDS_FOR_A_CASE, exit=True)
                try:
                    noticed += run_case(seed, number, path)
                except Exception:
                    failures += 1
                    traceback.print_exc(-3)
                    print(
                        f"FAILED; to repeat: python -m tools.fuzz_archives {name} --seed {number} --cases 1"
                    )
                    break
            print(f"{name}: damage noticed in {noticed} of {args.cases} cases", flush=True)
    faulthandler.cancel_dump_traceback_later()
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
