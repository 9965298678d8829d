"""What the commands that read a store's tree share."""

import argparse
import stat
from collections.abc import Iterable, Iterator

from ..index.rows import Inode

_TYPES = {
    "-": "file",
    "d": "directory",
    "l": "symlink",
    "p": "fifo",
    "s": "socket",
    "c": "character device",
    "b": "block device",
}


def add_at(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--at", metavar="NAME", help="read this snapshot, not the store as it is now")


def type_name(inode: Inode) -> str | None:
    return _TYPES.get(stat.filemode(inode.mode)[0])


def json_array(entries: Iterable[dict[str, object]]) -> Iterator[str]:
    """An entry on each line, so that neither we nor the reader need hold them all."""
    import json

    yield "["
    for count, entry in enumerate(entries):
        yield (",\n" if count else "\n") + json.dumps(entry)
    yield "\n]\n"
