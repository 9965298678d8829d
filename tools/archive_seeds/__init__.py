"""Small, sound archives for tools/fuzz_archives.py. Each module has `SEEDS`, a table of names and `Maker`s."""

import os
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple


class Seed(NamedTuple):
    data: bytes  # what gets damaged
    seal: Callable[[bytes], bytes] = (
        bytes  # then mends checksums or compresses, so that the parser sees the damage
    )


Maker = Callable[[Path], Seed]  # is given an empty folder


def output_of(script: str, folder: Path) -> bytes:
    """What a shell command prints, run in a small tree that has one of everything. It may write to `../`."""
    tree = folder / "tree"
    (tree / "d").mkdir(parents=True)
    (tree / "d/text").write_bytes(b"".join(b"line %d\n" % (number * number % 97) for number in range(200)))
    (tree / "é").write_bytes(b"short")
    (tree / "empty").touch()
    (tree / "link").symlink_to("d/text")
    os.link(tree / "é", tree / "d/again")
    os.setxattr(tree / "é", "user.note", b"value")
    for path in (tree, *tree.rglob("*")):
        os.utime(path, (1_700_000_000, 1_700_000_000), follow_symlinks=False)
    return subprocess.check_output(["bash", "-ec", script], cwd=tree)
