"""How many files one bad sector costs, with no repair.

Each is drawn from all sectors of all the store's files, and overwritten with noise. The store is then opened afresh,
and every file that needs a record in that sector is compared with its source. For a sector of anything but a pack, or
the first of one, all rows of the index are compared, and a sample of the files.
"""

import logging
import os
import random
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from stat import S_ISREG

from squashfs_py.errors import StoreError
from squashfs_py.host.backend import pack_name
from squashfs_py.store.store import Store
from tools.bench.process import BenchError

_SECTOR = 4096
_SAMPLE = 50


def files_lost(store: Path, tree: Path, count: int, open_store: Callable[[str], Store] = Store) -> list[int]:
    """For each of `count` sectors. The store is as it was afterwards."""
    rng = random.Random(0)
    with open_store(str(store)) as sound:
        users, rows = _users_of_sectors(sound), _rows(sound)
    everything = sorted(set().union(*users.values()))
    sectors = [
        (path, sector)
        for path in sorted(store.rglob("*"))
        if path.is_file()
        for sector in range(-(-path.stat().st_size // _SECTOR))
    ]

    def lost_to(path: Path, sector: int) -> int:
        names = set(users.get((path.name, sector), ()))
        try:
            with open_store(str(store)) as damaged:
                if path.suffix != ".pack" or not sector:
                    names.update(rng.sample(everything, min(_SAMPLE, len(everything))))
                    try:
                        names.update(everything if _rows(damaged) != rows else ())
                    except StoreError:
                        names.update(everything)
                return sum(not _reads(damaged, name, tree) for name in sorted(names))
        except StoreError:
            return len(everything)

    losses = []
    logging.disable(logging.WARNING)
    try:
        for path, sector in rng.choices(sectors, k=count):
            with path.open("r+b", buffering=0) as file:
                before = os.pread(file.fileno(), _SECTOR, sector * _SECTOR)
                os.pwrite(file.fileno(), rng.randbytes(len(before)), sector * _SECTOR)
                losses.append(lost_to(path, sector))
                os.pwrite(file.fileno(), before, sector * _SECTOR)
    finally:
        logging.disable(logging.NOTSET)
    return losses


def _rows(store: Store) -> list[list[object]]:
    return [list(table.items()) for table in store.index.tables]


def _users_of_sectors(store: Store) -> dict[tuple[str, int], set[bytes]]:
    """By a pack's name and the sector's number."""

    @cache
    def sectors_of(record_id: int) -> frozenset[tuple[str, int]]:
        pack, offset, length = store.records.place(record_id)[:3]
        own = range(offset // _SECTOR, (offset + length - 1) // _SECTOR + 1)
        context: Iterable[int] = store.records.header(record_id).context
        return frozenset((pack_name(pack), sector) for sector in own).union(*map(sectors_of, context))

    users: dict[tuple[str, int], set[bytes]] = defaultdict(set)
    for name, number, inode in store.tree.walk():
        for _, record_id in store.tree.chunks(number, inode) if S_ISREG(inode.mode) else ():
            for sector in sectors_of(record_id):
                users[sector].add(name)
    return users


def _reads(store: Store, name: bytes, tree: Path) -> bool:
    try:
        _, number, inode = store.tree.resolve(name)
        extents = list(store.extents(number, inode))
    except StoreError:
        return False
    source = (tree / os.fsdecode(name)).read_bytes()
    if inode.size != len(source) or not all(source.startswith(data, offset) for offset, data in extents):
        raise BenchError(f"{name!r} reads with wrong bytes")
    return True
