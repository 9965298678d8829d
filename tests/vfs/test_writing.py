"""What files hold, against a bytearray."""

import os
import random
import threading
from contextlib import contextmanager

import pytest

from sqcodecs.policy import Policy
from squashfs_py.host import threads
from squashfs_py.index.rows import MAX_FILE_SIZE, ROOT
from squashfs_py.vfs.writing import KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE
from tests.mount.calls import refused
from tests.vfs.unmounted import BACKGROUND_WORK, CHUNK, Unmounted


def pieces_of_data(fs, number):
    """The ranges that SEEK_DATA and SEEK_HOLE report."""
    pieces, end = [], 0
    while True:
        try:
            start = fs.vfs.reading.seek(number, end, os.SEEK_DATA)
        except OSError:
            return pieces
        assert start >= end
        end = fs.vfs.reading.seek(number, start, os.SEEK_HOLE)
        assert end > start
        pieces.append((start, end))


class Model:
    """Three files, and what each must hold."""

    def __init__(self, fs, seed, name=b""):
        self.fs = fs
        self.random = random.Random(seed)
        self.files = {fs.file(b"%s%d" % (name, at)): bytearray() for at in range(3)}

    def offset(self):
        near = self.random.choice([0, 0, 0, 1, -1, self.random.randrange(CHUNK)])
        return max(0, self.random.randrange(5) * CHUNK + near)

    def change(self):
        number = self.random.choice(list(self.files))
        step = self.random.choice([self.write, self.write, self.truncate, self.allocate, self.copy])
        step(number, self.offset(), self.random.choice([1, 50, self.offset() or 9]))
        self.verify(number)

    def write(self, number, offset, length):
        data = (self.random.randbytes(self.random.choice([0, 9, 999])) or b"\0") * length
        appends = self.random.random() < 0.1
        self.fs.writing.write(number, None if appends else offset, data[:length])
        self.put(number, len(self.files[number]) if appends else offset, data[:length])

    def truncate(self, number, size, _):
        self.fs.attributes.change(number, size=size)
        self.files[number] = self.files[number][:size].ljust(size, b"\0")

    def allocate(self, number, offset, length):
        mode = self.random.choice([0, KEEP_SIZE, PUNCH_HOLE | KEEP_SIZE, ZERO_RANGE, ZERO_RANGE | KEEP_SIZE])
        self.fs.writing.allocate(number, mode, offset, length)
        size = len(self.files[number])
        self.put(number, *((offset, bytes(length)) if mode & ~KEEP_SIZE else (offset + length, b"")))
        if mode & KEEP_SIZE:
            del self.files[number][size:]

    def copy(self, number, offset, length):
        source, start = self.random.choice(list(self.files)), self.offset()
        if source == number and abs(start - offset) < length:
            return  # the kernel refuses ranges that overlap
        wanted = bytes(self.files[source][start : start + length])
        done = self.fs.writing.copy(source, start, number, offset, length)
        assert bool(done) == bool(wanted) and done <= len(wanted)
        if done:
            self.put(number, offset, wanted[:done])

    def put(self, number, offset, data):
        self.files[number] = self.files[number].ljust(offset, b"\0")
        self.files[number][offset : offset + len(data)] = data

    def verify(self, number):
        model, start, length = self.files[number], self.offset(), self.offset()
        assert self.fs.read(number) == model
        assert self.fs.read(number, start, length) == model[start : start + length]

    def verify_holes(self, number):
        pieces, rest = pieces_of_data(self.fs, number), self.files[number].copy()
        for start, end in pieces:
            rest[start:end] = bytes(end - start)
        assert not any(rest), "data was reported as a hole"
        assert self.fs.vfs.inode(number).held == sum(end - start for start, end in pieces)


@pytest.mark.parametrize("profile", ["fast", "default", "max"])
@pytest.mark.parametrize("seed", range(int(os.environ.get("SEEDS", 2))))
def test_random_changes_with_background_work_between(tmp_path, profile, seed):
    fs = Unmounted(tmp_path / "store", Policy(profile))
    model = Model(fs, f"{profile}{seed}")
    for _ in range(200 if profile == "max" else 600):
        model.change()
        if model.random.random() < 0.15:
            before = [fs.stat(number) for number in model.files]
            model.random.choices(BACKGROUND_WORK, [20, 4, 2, 1, 1])[0](fs)
            assert [fs.stat(number) for number in model.files] == before
        for number in model.files:
            model.verify(number)
            model.verify_holes(number)
    fs.close()


@contextmanager
def repeating(*jobs):
    """Each job runs over and over in a thread of its own."""
    stop, failures = threading.Event(), []

    def repeat(job):
        try:
            while not stop.wait(0.001):
                job()
        except BaseException as failure:
            failures.append(failure)

    workers = [threading.Thread(target=repeat, args=(job,), daemon=True) for job in jobs]
    for thread in workers:
        thread.start()
    try:
        yield
    finally:
        stop.set()
        for thread in workers:
            thread.join()
    if failures:
        raise failures[0]


@pytest.mark.parametrize("profile", ["fast", "default"])
@pytest.mark.parametrize("seed", range(int(os.environ.get("SEEDS", 1))))
def test_random_changes_with_background_work_beside(tmp_path, profile, seed):
    fs = Unmounted(tmp_path / "store", Policy(profile))
    model, neighbour = Model(fs, seed), Model(fs, -1 - seed, b"other")
    with repeating(fs.flush, fs.commit, lambda: (fs.settle(), fs.compact()), neighbour.change):
        for _ in range(1500):
            model.change()
            model.verify_holes(model.random.choice(list(model.files)))
    fs.reopen()
    for each in model, neighbour:
        for number in each.files:
            each.verify(number)
            each.verify_holes(number)
    fs.close()


@pytest.mark.parametrize("seed", range(3))
def test_changes_to_chunks_that_are_on_their_way_to_a_pack(fs, monkeypatch, seed):
    model = Model(fs, seed)
    write = fs.writeback._write

    def change_then_write(jobs):
        for _ in range(3):
            model.change()
        write(jobs)

    with monkeypatch.context() as patched:
        patched.setattr(fs.writeback, "_write", change_then_write)
        for _ in range(150):
            model.change()
            fs.flush()
            for number in model.files:
                model.verify(number)
                model.verify_holes(number)


@pytest.mark.parametrize("work", BACKGROUND_WORK)
def test_what_a_truncation_cut_off_never_returns(fs, work):
    number = fs.file(content=b"x" * 3 * CHUNK)
    work(fs)
    fs.attributes.change(number, size=CHUNK + 10)
    fs.attributes.change(number, size=3 * CHUNK)
    work(fs)
    assert fs.read(number) == (b"x" * (CHUNK + 10)).ljust(3 * CHUNK, b"\0")
    assert pieces_of_data(fs, number) == [(0, CHUNK + 10)]


def test_holes_start_anywhere_and_end_where_a_chunk_does(fs):
    number = fs.file(content=b"x")
    fs.writing.write(number, 5 * CHUNK + 100, b"y")
    assert pieces_of_data(fs, number) == [(0, 1), (5 * CHUNK, 5 * CHUNK + 101)]


def test_the_largest_file_costs_nothing_and_cannot_grow(fs):
    number = fs.file()
    fs.writing.write(number, MAX_FILE_SIZE - 1, b"z")
    for grow in (
        lambda: fs.writing.write(number, None, b"z"),
        lambda: fs.attributes.change(number, size=MAX_FILE_SIZE + 1),
        lambda: fs.writing.allocate(number, 0, MAX_FILE_SIZE, 1),
        lambda: fs.writing.copy(number, 0, number, MAX_FILE_SIZE, 1),
    ):
        with refused("EFBIG"):
            grow()
    fs.reopen()
    assert fs.read(number, MAX_FILE_SIZE - 2) == b"\0z"
    assert pieces_of_data(fs, number) == [(MAX_FILE_SIZE - CHUNK, MAX_FILE_SIZE)]
    fs.writing.allocate(number, PUNCH_HOLE | KEEP_SIZE, 0, 1 << 62)
    assert pieces_of_data(fs, number) == []


def test_a_copy_shares_records_and_outlives_its_source(fs):
    content = random.Random(0).randbytes(3 * CHUNK + 5)
    source, target = fs.file(b"source", content), fs.file(b"target")
    fs.flush()
    assert fs.writing.copy(source, 0, target, 0, 1 << 30) == len(content)
    assert not fs.writeback.chunks
    fs.writing.write(source, 0, b"changed")
    fs.namespace.remove(ROOT, b"source", is_directory=False)
    for work in BACKGROUND_WORK:
        work(fs)
        assert fs.read(target) == content


def test_allocating_more_than_the_disk_has_is_refused(fs):
    number = fs.file()
    with refused("ENOSPC"):
        fs.writing.allocate(number, 0, 0, MAX_FILE_SIZE)
    assert fs.vfs.inode(number).size == 0


def test_allocating_leaves_room_for_later_writes_to_be_charged(fs):
    number = fs.file()
    fs.writing.allocate(number, 0, 0, 20 << 20)
    fs.writing.write(number, 0, b"x")
    assert (fs.vfs.inode(number).size, fs.vfs.inode(number).held) == (20 << 20, 1)


def test_encoders_that_are_starved_stop_giving_way(monkeypatch):
    with threads.YieldingPool("test") as pool:
        assert pool.submit(os.nice, 0).result() > os.nice(0)
        monkeypatch.setattr(threads, "_STARVED_SECONDS", -1)
        pool.submit(int).result()
        assert pool.submit(os.nice, 0).result() == os.nice(0)
