"""The kinds of client in a crowd. A step is a few calls, and raises if it reads what was not written."""

import mmap
import os
import random
import time
import zlib
from pathlib import Path

from tools.soak_work import WORDS, Policies, Publisher, SmallFiles, Worker, read_at, read_from_daemon, require

MIB = 1 << 20
PAGE = 4096
LOG_SIZE = 3 * MIB // 2
PACKED_FILES, PACKED_SIZE = 4, 5 * MIB
SPARSE_FILES, ISLANDS, ISLAND_SIZE, ISLAND_DISTANCE = 2, 6, 150_000, 3 * MIB
LISTED = frozenset(f"entry-{number}" for number in range(2000))

_LOG_START = 600_001  # a read of a smaller file seldom has to wait
_POLL_SECONDS = 0.5
_TEXT = b"".join(random.Random(0).choices(WORDS, k=300_000))


def content(path: Path, offset: int, size: int) -> bytes:
    """What belongs at that place in that file, so that any process can check it."""
    start = (zlib.crc32(bytes(path)) + offset) % len(_TEXT)
    data = _TEXT[start : start + size]
    while len(data) < size:
        data += _TEXT[: size - len(data)]
    return data


def build_tree(top: Path) -> None:
    """What the clients expect to find in the store."""
    (top / "listed").mkdir(parents=True)
    for name in LISTED:
        (top / "listed" / name).touch()
    for number in range(PACKED_FILES):
        path = Path(f"packed-{number}")
        (top / path).write_bytes(content(path, 0, PACKED_SIZE))
    for number in range(SPARSE_FILES):
        path = Path(f"sparse-{number}")
        with (top / path).open("wb") as file:
            for offset in range(0, ISLANDS * ISLAND_DISTANCE, ISLAND_DISTANCE):
                os.pwrite(file.fileno(), content(path, offset, ISLAND_SIZE), offset)


class Appender(Worker):
    """Writes one new log after another, through handles that only write."""

    def prepare(self) -> None:
        self.written = 0

    def step(self) -> None:
        generation, offset = divmod(self.written, LOG_SIZE)
        path = self.folder / str(generation)
        if not offset:
            self.file = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
        size = self.chance.randint(60_000, 80_000) if offset else _LOG_START
        size = min(size, LOG_SIZE - offset)
        self.written += os.write(self.file, content(path, offset, size))
        if not self.written % LOG_SIZE:
            os.close(self.file)


class Tailer(Worker):
    """Follows the logs of the appender with the same number, and deletes each at its end."""

    def prepare(self) -> None:
        self.logs = self.folder.with_name(self.folder.name.replace("Tailer", "Appender"))
        self.file: int | None = None
        self.seen = 0

    def step(self) -> None:
        generation, offset = divmod(self.seen, LOG_SIZE)
        path = self.logs / str(generation)
        if self.file is None and path.exists():
            self.file = os.open(path, os.O_RDONLY)
        if self.file is None or not (data := os.read(self.file, 64 << 10)):
            time.sleep(-time.monotonic() % _POLL_SECONDS)  # all wake together, behind the next writes
            return
        require(data == content(path, offset, len(data)), path)
        self.seen += len(data)
        if not self.seen % LOG_SIZE:
            os.close(self.file)
            self.file = None
            path.unlink()

    def finish(self) -> None:
        """A stale size, or an end that never moves, shows here."""
        path = self.logs / str(self.seen // LOG_SIZE)
        if self.file is not None and path.stat().st_size > self.seen % LOG_SIZE:
            deadline = time.monotonic() + 60  # `stat` can show a write that has not returned yet
            while not os.read(self.file, 1):
                require(time.monotonic() < deadline, f"the end of {path}")
                time.sleep(_POLL_SECONDS)


class Seeker(Worker):
    """Seeks in, reads and rewrites the islands of a sparse file that many have open for writing."""

    def prepare(self) -> None:
        self.path = Path(f"sparse-{self.chance.randrange(SPARSE_FILES)}")
        self.file = os.open(self.path, os.O_RDWR)

    def step(self) -> None:
        island, action = self.chance.randrange(1, ISLANDS) * ISLAND_DISTANCE, self.chance.random()
        if action < 0.45:
            start = island - self.chance.randint(1, MIB)
            expected = start if self.driver == "fusepy" else island  # which knows no holes
            require(os.lseek(self.file, start, os.SEEK_DATA) == expected, f"a hole in {self.path}")
        elif action < 0.9:
            data = read_at(self.file, PAGE + ISLAND_SIZE, island - PAGE)
            require(data == bytes(PAGE) + content(self.path, island, ISLAND_SIZE), self.path)
        else:
            os.pwrite(self.file, content(self.path, island, PAGE), island)


class Mapper(Worker):
    """Writes through a mapping that lasts."""

    def prepare(self) -> None:
        self.path = self.folder / "mapped"
        self.model = bytearray(MIB + 16 * PAGE)
        self.file = os.open(self.path, os.O_CREAT | os.O_RDWR)
        os.ftruncate(self.file, len(self.model))
        self.mapped = mmap.mmap(self.file, 0)

    def step(self) -> None:
        data, action = self.data(5 * PAGE), self.chance.random()
        offset = self.chance.randrange(len(self.model) - len(data))
        self.mapped[offset : offset + len(data)] = self.model[offset : offset + len(data)] = data
        if action < 0.1:
            self.mapped.flush()
        elif action < 0.3:
            require(os.lseek(self.file, offset, os.SEEK_DATA) == offset, f"the data in {self.path}")

    def finish(self) -> None:
        self.mapped.close()
        os.close(self.file)
        require(read_from_daemon(self.path) == self.model, self.path)


class Syncer(Worker):
    """Each step that ends has made one more record durable."""

    RECORD = 300

    def prepare(self) -> None:
        self.path = self.folder / "synced"
        self.file = os.open(self.path, os.O_CREAT | os.O_WRONLY)
        self.written = 0

    def step(self) -> None:
        self.written += os.write(self.file, content(self.path, self.written, self.RECORD))
        os.fsync(self.file)


class Mover(Worker):
    """Moves a folder between its own and the one that is being listed."""

    def prepare(self) -> None:
        self.here, self.there = self.folder / "moved", Path("listed", self.folder.name)
        self.here.mkdir()
        (self.here / "file").write_bytes(content(self.folder, 0, 100))

    def step(self) -> None:
        self.here, self.there = self.here.rename(self.there), self.here
        require(os.listdir(self.here) == ["file"], self.here)
        require((self.here / "file").read_bytes() == content(self.folder, 0, 100), self.here)


class Lister(Worker):
    """Each name that stays must show once, while others come and go."""

    def step(self) -> None:
        names = [name for name in os.listdir("listed") if name in LISTED]
        require(len(names) == len(set(names)) == len(LISTED), "the large folder")
        time.sleep(0.05)  # the kernel may have answered by itself, and spinning on that tests nothing


class Deleter(Worker):
    """Deletes new files from the folder that is being listed, and reads them afterwards."""

    def step(self) -> None:
        path, data = Path("listed", self.folder.name), self.data(300_000)
        path.write_bytes(data)
        file = os.open(path, os.O_RDONLY)
        path.unlink()
        require(read_at(file, len(data), 0) == data, path)
        os.close(file)


class Reader(Worker):
    """Streams a large packed file past the kernel's cache, with a jump now and then."""

    def prepare(self) -> None:
        self.path = Path(f"packed-{self.chance.randrange(PACKED_FILES)}")
        self.file = os.open(self.path, os.O_RDONLY)
        self.offset = PACKED_SIZE

    def step(self) -> None:
        if self.offset == PACKED_SIZE or self.chance.random() < 0.1:
            self.offset = self.chance.randrange(PACKED_SIZE)
            os.posix_fadvise(self.file, 0, 0, os.POSIX_FADV_DONTNEED)
        size = min(256_000, PACKED_SIZE - self.offset)
        require(read_at(self.file, size, self.offset) == content(self.path, self.offset, size), self.path)
        self.offset += size


PAIR = (Appender, Tailer)
OTHERS = (Seeker, Reader, Mapper, Syncer, Mover, Lister, Seeker, Deleter, Policies, SmallFiles, Publisher)
