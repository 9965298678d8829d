"""A hash of all that users can see of a tree, and of nothing that settling, compaction or a repair changes.

It is a sum over rows, so it follows from an earlier one and the rows that differ.
"""

from collections.abc import Callable
from typing import Any

from blake3 import blake3

from ...index import schemas
from ...index.rows import Inode
from .runs import Runs

MODULUS = 1 << 128


def _inode(number: int, inode: Inode) -> bytes:
    if not inode.links:
        return b""
    shown = number, *inode[:5], inode.mtime, inode.ctime, inode.device, inode.target, inode.xattrs
    return b"i %d %d %d %d %d %d %d %d %d %b\0%b" % shown


def _entry(key: tuple[int, bytes], number: int) -> bytes:
    return b"e %d %d %b" % (key[0], number, key[1])


def _snapshot(number: int, row: tuple[int, bytes]) -> bytes:
    return b"s %d %d %b" % (number, *row) if row[1] else b""


LINES: dict[int, Callable[[Any, Any], bytes]] = {
    schemas.INODES.number: _inode,
    schemas.ENTRIES.number: _entry,
    schemas.SNAPSHOTS.number: _snapshot,
}


def weight(table: int, key: Any, value: Any) -> int:
    line = b"" if value is None else LINES[table](key, value)
    return int.from_bytes(blake3(line).digest(16), "little") if line else 0


def fingerprint(runs: Runs) -> int:
    tables = schemas.INODES, schemas.ENTRIES, schemas.SNAPSHOTS
    return sum(weight(schema.number, *row) for schema in tables for row in runs.rows(schema)) % MODULUS
