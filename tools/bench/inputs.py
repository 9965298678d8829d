"""Large generated inputs. Each is made once, and kept for later runs."""

import random
import string
from collections.abc import Callable, Iterator
from pathlib import Path

from tools import synthetic
from tools.bench.packers import remove

MIB = 1 << 20


def _kept(path: Path, build: Callable[[Path], None]) -> Path:
    if not path.exists():
        unfinished = path.with_name(path.name + ".unfinished")
        remove(unfinished)
        unfinished.mkdir(parents=True)
        build(unfinished)
        unfinished.rename(path)
    return path


def cipher(number: int) -> bytes:
    """A table for `bytes.translate` that makes data new to deduplication, yet as compressible as before."""
    letters = string.ascii_letters.encode()
    return bytes.maketrans(letters, bytes(random.Random(number).sample(letters, len(letters))))


def blocks(file: Path) -> Iterator[bytes]:
    with file.open("rb") as source:
        while block := source.read(MIB):
            yield block


def big_log(directory: Path, size: int) -> Path:
    """A web server's log of `size` bytes, alone in its folder."""

    def build(folder: Path) -> None:
        lines = synthetic.access_log(seed=5)
        with (folder / "big.log").open("wb") as log:
            while log.tell() < size:
                log.write(synthetic.take(lines, MIB))
            log.truncate(size)

    return _kept(directory / f"log-{size}", build) / "big.log"


def logs(directory: Path, count: int, size: int) -> Path:
    """A folder of distinct logs, each of `size` bytes."""

    def build(folder: Path) -> None:
        lines = synthetic.service_log(seed=9)
        for number in range(count):
            (folder / f"{number}.log").write_bytes(synthetic.take(lines, size)[:size])

    return _kept(directory / f"logs-{count}-{size}", build)


def many_files(directory: Path, count: int) -> Path:
    """A tree of small, distinct files: a fifth in one directory, the rest in directories of 200."""

    def build(tree: Path) -> None:
        crowded = count // 5
        folder = tree / "crowded"
        folder.mkdir()
        for number, line in zip(range(count), synthetic.json_events(seed=6), strict=False):
            group, place = divmod(number - crowded, 200)
            if group >= 0 and place == 0:
                folder = tree / f"part-{group // 100}" / f"group-{group}"
                folder.mkdir(parents=True)
            (folder / f"event-{number}.json").write_text(line)

    return _kept(directory / f"files-{count}", build)


def multiplied(directory: Path, tree: Path, copies: int) -> Path:
    """Several copies of a tree, each under its own cipher."""

    def build(target: Path) -> None:
        files = [file for file in tree.rglob("*") if file.is_file()]
        for number in range(copies):
            table = cipher(number)
            for file in files:
                copy = target / str(number) / file.relative_to(tree)
                copy.parent.mkdir(parents=True, exist_ok=True)
                copy.write_bytes(file.read_bytes().translate(table))

    return _kept(directory / f"{tree.name}-times-{copies}", build)


def shuffled_files(tree: Path) -> list[str]:
    """The relative paths of a tree's files, in an order that is random but the same each time."""
    names = sorted(str(file.relative_to(tree)) for file in tree.rglob("*") if file.is_file())
    random.Random(7).shuffle(names)
    return names


def small_files(tree: Path, count: int) -> list[str]:
    """A sample of a tree's files of 1 byte to 64 KiB."""
    return [name for name in shuffled_files(tree) if 0 < (tree / name).stat().st_size <= 65536][:count]


def joined_small_files(tree: Path, size: int) -> bytes:
    return b"".join((tree / name).read_bytes() for name in small_files(tree, 5000))[:size]
