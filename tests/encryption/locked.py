"""Encrypted stores, whose password is "right"."""

from random import Random

from squashfs_py import open_store
from squashfs_py.crypto.password import Password
from squashfs_py.offline.check.run import check
from squashfs_py.offline.repair.run import repair
from squashfs_py.store.store import Store

FILES = {f"file{number}": Random(number).randbytes(3000) for number in range(8)}


def make(path, files, password="right"):
    with open_store(path, "w", password=password) as store:
        for name, content in files.items():
            store.write_bytes(name, content)
    return path


def contents(path, password="right"):
    with open_store(path, password=password) as store:
        return {name: store.read_bytes(name) for name in store.listdir()}


def opened(path):
    return Store(str(path), password=Password("right"))


def checked(path):
    return check(str(path), jobs=1, password=Password("right"))


def repaired(path):
    return repair(str(path), jobs=1, password=Password("right"))


def on_disk(path):
    """Equal before and after whatever changes nothing."""
    return {
        file: (file.stat().st_mtime_ns, file.is_file() and file.read_bytes())
        for file in [path, *path.rglob("*")]
    }


def place_of(path, name):
    """The pack, offset and length of a file's first record."""
    with opened(path) as store:
        record = store.records.place(store.tree.resolve(name.encode()).inode.head)
    return path / f"packs/{record.pack:06d}.pack", record.offset, record.length


def overwrite(file, offset, data):
    with file.open("r+b") as writing:
        writing.seek(offset)
        writing.write(data)


def without_parity(path):
    """So that what is tested is refused, and not healed."""
    for file in path.rglob("*.parity"):
        file.unlink()
    return path
