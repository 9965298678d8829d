"""The kinds of work in a soak. Each keeps its data bounded, and raises if it reads what it did not write."""

import mmap
import os
import random
import shutil
import sqlite3
import tempfile
import zlib
from contextlib import closing, suppress
from pathlib import Path

from squashfs_py.host.mount_table import mount_at
from squashfs_py.offline.jobs import run_job
from tools.bench.process import BenchError

WORDS = [random.Random(seed).randbytes(2 + seed % 4).hex().encode() + b" " for seed in range(300)]


def fingerprint(folder: Path) -> dict[str, list[int]]:
    files = [path for path in folder.rglob("*") if path.is_file()]
    return {
        str(path.relative_to(folder)): [zlib.crc32(read_from_daemon(path)), path.stat().st_mtime_ns]
        for path in files
    }


def require(holds: object, what: object) -> None:
    if not holds:
        raise BenchError(f"{what}: is not what was written")


def read_from_daemon(path: Path) -> bytes:
    """Past the kernel's cache, which would hide the daemon's mistakes."""
    with path.open("rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        return file.read()


def read_at(file: int, size: int, offset: int) -> bytes:
    """Short only at the end of the file. One call also stops short of an error, which the next then raises."""
    data = b""
    while len(data) < size and (more := os.pread(file, size - len(data), offset + len(data))):
        data += more
    return data


def require_balanced(database: sqlite3.Connection) -> None:
    require(database.execute("select total(balance) from accounts").fetchone() == (0,), "the sum")
    require(database.execute("pragma integrity_check").fetchone() == ("ok",), "the database")


def require_whole(published: bytes, path: Path) -> None:
    require(published[:8] == b"%08x" % zlib.crc32(published[8:]), path)


class Worker:
    def __init__(self, folder: Path, chance: random.Random, driver: str) -> None:
        self.folder = folder
        self.driver = driver
        self.chance = chance
        folder.mkdir()
        self.prepare()

    def prepare(self) -> None:
        """Runs before the first step."""

    def step(self) -> None:
        raise NotImplementedError

    def finish(self) -> None:
        """Runs after the last step."""

    def data(self, limit: int) -> bytes:
        """Text, noise or zeros."""
        length, kind = self.chance.randint(1, limit), self.chance.random()
        if kind < 0.3:
            return bytes(length) if kind < 0.05 else self.chance.randbytes(length)
        text = b"".join(self.chance.choices(WORDS, k=min(length, 2000)))
        return (text * (length // len(text) + 1))[:length]


class SmallFiles(Worker):
    """Writes, renames, links and deletes among a few hundred names."""

    def prepare(self) -> None:
        self.files: dict[Path, bytes] = {}

    def step(self) -> None:
        path, other = (self.folder / str(self.chance.randrange(300)) for _ in range(2))
        action = self.chance.randrange(5)
        if path not in self.files or action == 0:
            path.unlink(missing_ok=True)
            self.files[path] = self.data(30_000)
            path.write_bytes(self.files[path])
        elif action == 1:
            path.unlink()
            del self.files[path]
        elif action == 2 and not (other in self.files and path.samefile(other)):
            self.files[path.rename(other)] = self.files.pop(path)
        elif action == 3 and other not in self.files:
            other.hardlink_to(path)
            self.files[other] = self.files[path]
        else:
            require(read_from_daemon(path) == self.files[path], path)
            require(set(self.folder.iterdir()) == set(self.files), self.folder)


class LargeFile(Worker):
    """Patches, cuts and maps a file of several chunks."""

    def prepare(self) -> None:
        self.path = self.folder / "large"
        self.file = os.open(self.path, os.O_CREAT | os.O_RDWR)
        self.model = bytearray()

    def step(self) -> None:
        offset, data, action = self.chance.randrange(6 << 20), self.data(200_000), self.chance.random()
        end = offset + len(data)
        if action < 0.05:
            os.ftruncate(self.file, offset)
            self.model = self.model[:offset].ljust(offset, b"\0")
        elif action < 0.15:
            require(read_from_daemon(self.path) == self.model, self.path)
        elif action < 0.4 and end <= len(self.model):
            with mmap.mmap(self.file, 0) as mapped:
                mapped[offset:end] = self.model[offset:end] = data
        else:
            os.pwrite(self.file, data, offset)
            self.model += bytes(max(0, offset - len(self.model)))
            self.model[offset:end] = data

    def finish(self) -> None:
        os.close(self.file)
        require(read_from_daemon(self.path) == self.model, self.path)


class Streams(Worker):
    """Writes whole files, copies them with shared chunks, and reads the copy after deleting it."""

    def step(self) -> None:
        path, copy = self.folder / str(self.chance.randrange(4)), self.folder / "copy"
        data = self.data(4 << 20)
        path.write_bytes(data)
        with path.open("rb") as source, copy.open("w+b") as target:
            if self.chance.random() < 0.5:
                os.fsync(source.fileno())
            while os.copy_file_range(source.fileno(), target.fileno(), 1 << 30):
                pass
            copy.unlink()
            require(os.pread(target.fileno(), len(data) + 1, 0) == data, copy)


class Database(Worker):
    """Transactions that keep a sum."""

    def prepare(self) -> None:
        self.database = sqlite3.connect(self.folder / "accounts.db")
        with self.database:
            self.database.execute("create table accounts (id integer primary key, balance, note)")
            self.database.executemany("insert into accounts values (?, 0, '')", [(n,) for n in range(500)])

    def step(self) -> None:
        with self.database:
            for amount in 7, -7:
                change = amount, self.data(3000), self.chance.randrange(500)
                self.database.execute(
                    "update accounts set balance = balance + ?, note = ? where id = ?", change
                )
        if self.chance.random() < 0.05:
            self.finish()

    def finish(self) -> None:
        self.database.close()
        read_from_daemon(self.folder / "accounts.db")
        self.database = sqlite3.connect(self.folder / "accounts.db")
        require_balanced(self.database)


class Trees(Worker):
    """Builds, moves and removes directories."""

    def step(self) -> None:
        new, place = self.folder / "new", self.folder / str(self.chance.randrange(5))
        files = {f"{n % 3}/{n % 2}/{n}": self.data(5000) for n in range(self.chance.randint(1, 30))}
        for name, data in files.items():
            (new / name).parent.mkdir(parents=True, exist_ok=True)
            (new / name).write_bytes(data)
        with suppress(FileNotFoundError):
            shutil.rmtree(place)
        new.rename(place)
        found = {name: facts[0] for name, facts in fingerprint(place).items()}
        require(found == {name: zlib.crc32(data) for name, data in files.items()}, place)


class Policies(Worker):
    """Appends to files while it has them re-encoded."""

    def prepare(self) -> None:
        self.files: dict[Path, bytes] = {}

    def step(self) -> None:
        path, data = self.folder / str(self.chance.randrange(20)), self.data(20_000)
        kept = self.files.get(path, b"") if self.chance.random() < 0.8 else b""
        with path.open("ab" if kept else "wb") as file:
            file.write(data)
        self.files[path] = kept + data
        name = self.chance.choice([b"zstd", b"lz4", b"deflate", b"lzma", b"fast", b"default"])
        os.setxattr(path, "user.sq.policy", name)
        require(os.getxattr(path, "user.sq.algorithm") and os.getxattr(path, "user.sq.policy") == name, path)
        require(read_from_daemon(path) == self.files[path], path)


class Publisher(Worker):
    """Replaces files by renaming, beside another that does the same: a reader must see one whole version."""

    def prepare(self) -> None:
        self.shared = self.folder.with_name("shared")
        self.shared.mkdir(exist_ok=True)

    def step(self) -> None:
        data, draft = self.data(100_000), self.folder / "draft"
        draft.write_bytes(b"%08x" % zlib.crc32(data) + data)
        draft.rename(self.shared / str(self.chance.randrange(8)))
        path = self.chance.choice(list(self.shared.iterdir()))
        descriptor = os.open(path, os.O_RDONLY)
        whole = read_at(descriptor, 1 << 20, 0)
        os.close(descriptor)
        require_whole(whole, path)


class Snapshots(Worker):
    """Takes and deletes them beside all the others. Each must be one moment of their work, and must stay so."""

    def prepare(self) -> None:
        mount = mount_at(str(self.folder.parent))
        assert mount
        self.store = mount.source
        self.file = os.open(self.folder / "open", os.O_CREAT | os.O_WRONLY)
        self.kept: dict[Path, dict[str, list[int]]] = {}

    def step(self) -> None:
        top = self.folder.with_name(".snapshots") / str(self.chance.randrange(4))
        if top in self.kept:
            self.require_unchanged(top)
            run_job(self.store, "snapshot delete", {"names": [top.name]})
        data = self.data(2 << 20)
        os.ftruncate(self.file, os.pwrite(self.file, data, 0))
        run_job(self.store, "snapshot create", {"name": top.name})
        os.pwrite(self.file, b"too late", 0)
        require((top / self.folder.name / "open").read_bytes() == data, top)
        for path in top.glob("shared/*"):
            require_whole(path.read_bytes(), path)
        for path in top.glob("*/accounts.db"):
            self.recover(path)
        self.kept[top] = fingerprint(top)

    def finish(self) -> None:
        os.close(self.file)
        for top in self.kept:
            self.require_unchanged(top)

    def require_unchanged(self, top: Path) -> None:
        require(fingerprint(top) == self.kept[top], top)

    def recover(self, path: Path) -> None:
        """A transaction may have been under way, so the journal must match the database."""
        with tempfile.TemporaryDirectory() as scratch:
            shutil.copytree(path.parent, scratch, dirs_exist_ok=True)
            with closing(sqlite3.connect(Path(scratch, path.name))) as database:
                if database.execute("select * from sqlite_master").fetchall():
                    require_balanced(database)


WORKERS = (SmallFiles, LargeFile, Streams, Database, Trees, Policies, Publisher, Publisher, Snapshots)
