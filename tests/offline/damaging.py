"""Building a small store, and hurting it in chosen places."""

import os
import random
import shutil
from contextlib import closing
from functools import cache
from stat import S_IFREG

import pytest

from squashfs_py.host.backend import pack_name
from squashfs_py.index import manifest
from squashfs_py.index.database import MANIFEST, Database
from squashfs_py.index.rows import ROOT
from squashfs_py.index.tables import SCHEMAS
from squashfs_py.store.store import Store
from squashfs_py.store.writable import WritableStore
from squashfs_py.vfs.base import Caller
from squashfs_py.vfs.filesystem import Vfs
from tools.damage import read_all
from tools.damage_stores import Texts, sqpack
from tools.fuzz_mutations import all_records
from tools.passwords import key_of

CHUNK = 4096


@cache
def _packed(folder):
    rng = random.Random(1)
    texts, source = Texts(rng), folder / "source"
    (source / "texts").mkdir(parents=True)
    for number in range(100):
        (source / "texts" / str(number)).write_bytes(texts.new(150))
    noise = rng.randbytes(20_000)
    (source / "original").write_bytes(noise)
    (source / "edited").write_bytes(noise[:9000] + b"an edit" + noise[9000:])
    for name in "shared", "copy":
        (source / name).write_bytes(random.Random(2).randbytes(5000))
    (source / "link").hardlink_to(source / "shared")
    (source / "symlink").symlink_to("shared")
    sqpack(source, folder / "store", "--parity", "0")
    return source, folder / "store"


@pytest.fixture
def packed(tmp_path, tmp_path_factory):
    """A source, and a fresh copy of its store, which has a dictionary, a base, a duplicate and a hard link."""
    source, store = _packed(tmp_path_factory.getbasetemp() / "damaging")
    return source, shutil.copytree(store, tmp_path / "store")


@pytest.fixture
def store(packed):
    return packed[1]


def contents(store):
    return {os.fsdecode(name): file.content for name, file in read_all(store).items()}


def nodes(store):
    with Store(str(store)) as reader:
        return list(reader.tree.walk())


def files_of(store):
    return {path: path.read_bytes() for path in store.rglob("*") if path.is_file()}


def pack_path(store, number):
    return store / "packs" / pack_name(number)


def flip(path, offset):
    data = bytearray(path.read_bytes())
    data[offset] ^= 0x10
    path.write_bytes(data)


def spoil(store, found, part="payload"):
    offset = {"payload": found.length - found.header.stored // 2 - 1, "header": 2}[part]
    flip(pack_path(store, found.pack), found.offset + offset)


def of_kind(store, kind):
    return [found for found in all_records(store) if found.header.kind == kind]


def record_of(store, name, position=0):
    with Store(str(store)) as reader:
        _, number, inode = reader.tree.resolve(os.fsencode(name))
        place = reader.records.place(reader.tree.chunk(number, inode, position))
    return next(found for found in all_records(store) if found[:2] == place[:2])


def spoil_run(store, table, position=0):
    with closing(Database(str(store / "index.db"), key_of(store))) as database:
        _, saved = manifest.unpack(database.read(MANIFEST), SCHEMAS).tables[table][position]
        database.write([(saved.number, b"spoilt")], ())


class Writer:
    """A mount's calls, on files at the root whose chunks are small."""

    def __init__(self, store, parity=None):
        """A new store gets no parity unasked: it would heal what these tests do."""
        parity = 0 if parity is None and not os.path.exists(store) else parity
        self.store = WritableStore(str(store), create=True, parity=parity)
        self.vfs = Vfs(self.store)
        self.commit = self.store.commit

    def number(self, name):
        return self.store.tree.resolve(name.encode()).number

    def create(self, name, data=b"", mode=S_IFREG | 0o644):
        folder, _, base = name.rpartition("/")
        number, inode = self.vfs.changes.namespace.create(
            self.number(folder), base.encode(), mode, Caller(0, 0)
        )
        self.store.index.inodes.put(number, inode._replace(chunk_shift=12))
        self.write(name, 0, data)
        return number

    def write(self, name, offset, data):
        self.vfs.changes.writing.write(self.number(name), offset, data)

    def remove(self, name):
        self.vfs.changes.namespace.remove(ROOT, name.encode(), is_directory=False)

    def crash(self):
        self.store.close()

    def lose_power(self):
        """Which also takes the note that says how far the writer had synced."""
        self.crash()
        os.truncate(os.path.join(self.store.path, "lock"), 0)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.vfs.close(settle=True)
