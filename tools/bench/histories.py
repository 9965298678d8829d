"""Folders that change from day to day. Each generator edits its folder in place, and yields when a day is over."""

import hashlib
import random
import shutil
from collections.abc import Iterator
from difflib import SequenceMatcher
from pathlib import Path

_MOST_SITTINGS = 3


def source_tree(tree: Path, old: Path, new: Path, days: int) -> Iterator[None]:
    """The first day has the release `old`, and the last has `new`. So every edit is one that was really made.

    A file comes, goes, or changes on a seeded day. If it is text, its hunks are dealt out over up to three days.
    """
    shutil.copytree(old, tree)
    yield
    dice = random.Random(12)
    edits: list[list[tuple[Path, bytes | None]]] = [[] for _ in range(days - 1)]
    for name in sorted(
        {file.relative_to(top) for top in (old, new) for file in top.rglob("*") if file.is_file()}
    ):
        before, after = ((top / name).read_bytes() if (top / name).is_file() else None for top in (old, new))
        if before != after:
            stages = _stages(before, after, dice, min(_MOST_SITTINGS, len(edits)))
            for day, content in zip(sorted(dice.sample(range(len(edits)), len(stages))), stages, strict=True):
                edits[day].append((tree / name, content))
    for day_of_edits in edits:
        for file, content in day_of_edits:
            _put(file, content)
        yield


def _stages(before: bytes | None, after: bytes | None, dice: random.Random, most: int) -> list[bytes | None]:
    if before is None or after is None or b"\0" in before + after:
        return [after]
    old, new = before.splitlines(keepends=True), after.splitlines(keepends=True)
    hunks = [
        (0 if kind == "equal" else dice.randint(1, most), b"".join(old[a:b]), b"".join(new[c:d]))
        for kind, a, b, c, d in SequenceMatcher(None, old, new).get_opcodes()
    ]
    return [
        b"".join(edited if sitting <= reached else original for sitting, original, edited in hunks)
        for reached in sorted({sitting for sitting, _, _ in hunks if sitting})
    ]


def _put(file: Path, content: bytes | None) -> None:
    if content is not None:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(content)
        return
    file.unlink()
    for folder in file.parents:
        if any(folder.iterdir()):
            return
        folder.rmdir()


def sql_dumps(folder: Path, rows: int, days: int) -> Iterator[None]:
    """A table that loses its oldest thirtieth each day, and gains as much."""
    folder.mkdir()
    for day in range(days):
        first = day * rows // 30
        with (folder / "dump.sql").open("w") as dump:
            for row in range(first, first + rows):
                dump.write(f"INSERT INTO t VALUES({row},'{hashlib.sha256(b'%d' % row).hexdigest()}');\n")
        yield
