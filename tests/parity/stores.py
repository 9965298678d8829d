"""A small store with parity, and bad sectors for it."""

import errno
import os
import shutil
from functools import cache
from random import Random

import pytest

from squashfs_py.host.disk import Disk
from squashfs_py.host.parity.shape import SECTOR
from squashfs_py.store.store import Store
from tools.damage_stores import Texts, sqpack


@cache
def _packed(folder):
    rng = Random(1)
    texts, source = Texts(rng), folder / "source"
    (source / "texts").mkdir(parents=True)
    files = {f"texts/{rng.randbytes(60).hex()}": texts.new(150) for _ in range(150)}
    files |= {"noise": (noise := rng.randbytes(70_000)), "edited": noise[:9000] + b"an edit" + noise[9000:]}
    for name, content in files.items():
        (source / name).write_bytes(content)
    sqpack(source, folder / "store", "--parity", "1")
    return files, folder / "store"


@pytest.fixture
def files(tmp_path_factory):
    return _packed(tmp_path_factory.getbasetemp() / "parity")[0]


@pytest.fixture
def store(tmp_path, tmp_path_factory):
    return shutil.copytree(_packed(tmp_path_factory.getbasetemp() / "parity")[1], tmp_path / "store")


def read_files(store, disk=None):
    with Store(str(store), disk=disk) as opened:
        return files_in(opened)


def files_in(opened):
    return {
        os.fsdecode(path): b"".join(content for _, content in opened.extents(number, inode))
        for path, number, inode in opened.tree.walk()
        if inode.size
    }


def bytes_of(store):
    return {path: path.read_bytes() for path in store.rglob("*") if path.is_file()}


def largest_pack(store):
    return max(store.glob("packs/*.pack"), key=lambda path: path.stat().st_size)


def sidecar(path):
    return path.with_name(path.name + ".parity")


def spoil(path, *sectors):
    size = path.stat().st_size
    with path.open("r+b") as file:
        for sector in sectors:
            file.seek(sector * SECTOR)
            file.write(Random(sector).randbytes(min(SECTOR, size - sector * SECTOR)))


class BadSectors(Disk):
    """Refuses to read those sectors of a file, until they are written if it `remaps`."""

    def __init__(self, path, *sectors, remaps=True):
        self.sectors = set(sectors)
        self._inode = path.stat().st_ino
        self._remaps = remaps

    def read(self, descriptor, offset, length):
        if self._touched(descriptor, offset, length):
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        return super().read(descriptor, offset, length)

    def write(self, descriptor, data, offset):
        super().write(descriptor, data, offset)
        if self._remaps:
            self.sectors -= self._touched(descriptor, offset, len(data))

    def _touched(self, descriptor, offset, length):
        if os.fstat(descriptor).st_ino != self._inode:
            return set()
        return self.sectors.intersection(range(offset // SECTOR, -(-(offset + length) // SECTOR)))
