"""Reading and writing through a mount."""

import fcntl
import mmap
import os
import random
import sys
import threading
from pathlib import Path

import pytest

from tests.mount.calls import MIB, kernel_driver, opened, refused, uncached
from tests.support import run, store_size
from tools.syscalls import COLLAPSE_RANGE, INSERT_RANGE, KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE, fallocate

NOISE = random.Random(0).randbytes(3 * MIB + 17)


def test_writes_and_truncations_at_any_offset_survive_remounts(mount):
    chance, model, path = random.Random(1), bytearray(), mount / "file"
    for _ in range(2):
        with opened(path) as file:
            for _ in range(40):
                offset = chance.randrange(1, 4) * MIB - chance.choice([0, 1, 5000, 900_000])
                if chance.random() < 0.2:
                    os.ftruncate(file, offset)
                    model = model[:offset].ljust(offset, b"\0")
                else:
                    data = chance.randbytes(3) * chance.choice([1, 2000, 100_000])
                    assert os.pwrite(file, data, offset) == len(data)
                    model = model.ljust(offset, b"\0")
                    model[offset : offset + len(data)] = data
                assert os.pread(file, 9000, offset - 4500) == model[offset - 4500 : offset + 4500]
                if chance.random() < 0.1:
                    os.fsync(file)
        assert uncached(path) == model
        mount.restart()
        assert path.read_bytes() == model


def test_appends_from_several_threads_are_all_kept_whole(here):
    def append(letter):
        with opened("log", os.O_WRONLY | os.O_APPEND | os.O_CREAT) as file:
            for number in range(100):
                os.write(file, b"%s %d\n" % (letter, number))

    threads = [threading.Thread(target=append, args=(letter,)) for letter in (b"a", b"b", b"c")]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    lines = uncached("log").splitlines()
    assert sorted(lines) == sorted(b"%c %d" % (letter, number) for letter in b"abc" for number in range(100))


def test_opening_with_o_trunc_empties_the_file_and_moves_its_time(here):
    Path("file").write_bytes(b"old content")
    os.utime("file", (1, 1))
    with opened("file", os.O_RDONLY) as reader:
        assert os.pread(reader, 99, 0) == b"old content"
        with opened("file", os.O_WRONLY | os.O_TRUNC):
            status = os.stat("file")
        assert (status.st_size, status.st_blocks, os.pread(reader, 99, 0)) == (0, 0, b"")
    assert status.st_mtime > 1


def test_mappings_and_calls_see_each_other(here):
    Path("file").write_bytes(NOISE)
    with opened("file") as file, mmap.mmap(file, 0) as shared:
        shared[MIB - 2 : MIB + 2] = b"MMAP"
        os.pwrite(file, b"CALL", 10)
        assert (os.pread(file, 4, MIB - 2), shared[10:14]) == (b"MMAP", b"CALL")
        with mmap.mmap(file, 0, access=mmap.ACCESS_COPY) as private:
            private[:4] = b"MINE"
        shared.flush()
    assert uncached("file") == NOISE[:10] + b"CALL" + NOISE[14 : MIB - 2] + b"MMAP" + NOISE[MIB + 2 :]


def test_direct_io_and_the_page_cache_agree(here):
    Path("file").write_bytes(b"a" * 8192)
    with opened("file") as cached, opened("file", os.O_RDWR | os.O_DIRECT) as direct:
        assert os.pread(cached, 1, 4096) == b"a"
        page = mmap.mmap(-1, 4096)
        page[:] = b"b" * 4096
        os.pwrite(direct, page, 4096)
        assert os.pread(cached, 2, 4095) == b"ab"
        os.pwrite(cached, b"c", 0)
        assert os.preadv(direct, [page], 0) == 4096 and page[:2] == b"ca"


@pytest.mark.parametrize("call", [os.fsync, os.fdatasync])
def test_what_was_synced_survives_the_daemon(mount, call):
    with opened(mount / "draft") as file:
        os.write(file, b"synced")
        call(file)
    if call is os.fsync:
        os.rename(mount / "draft", mount / "final")
        with opened(mount.path, os.O_RDONLY) as directory:
            call(directory)
    mount.kill()
    assert run("sqstore", "cat", mount.store, "final" if call is os.fsync else "draft").stdout == "synced"


@pytest.mark.parametrize("call", ["flock", "lockf"])
def test_a_lock_keeps_other_processes_out_until_it_is_released(here, call):
    script = f"import fcntl; fcntl.{call}(open('file', 'r+'), fcntl.LOCK_EX | fcntl.LOCK_NB)"
    with opened("file") as file:
        getattr(fcntl, call)(file, fcntl.LOCK_EX)
        assert "BlockingIOError" in run(sys.executable, "-Sc", script, status=1).stderr
    run(sys.executable, "-Sc", script)


def test_statfs_counts_what_the_store_takes(mount):
    before = os.statvfs(mount.path)
    with opened(mount / "file") as file:
        os.write(file, NOISE)
        os.fsync(file)
    after = os.statvfs(mount.path)
    used_before, used = ((status.f_blocks - status.f_bfree) * status.f_frsize for status in (before, after))
    assert used_before < len(NOISE) <= used < 3 * len(NOISE)
    assert after.f_namemax == 255 and 0 < after.f_ffree < after.f_files and after.f_bavail


def test_posix_fallocate_extends_with_zeros(here):
    with opened("file") as file:
        os.write(file, b"data")
        os.posix_fallocate(file, 2, 20_000)
    assert uncached("file") == b"data".ljust(20_002, b"\0")


def test_fallocate_punches_zeroes_and_extends(here):
    model = bytearray(NOISE)
    with opened("file") as file:
        os.write(file, NOISE)
        for mode, start, end in (PUNCH_HOLE | KEEP_SIZE, MIB - 9, 2 * MIB), (ZERO_RANGE, 3 * MIB, 4 * MIB):
            fallocate(file, mode, start, end - start)
            model[start:end] = bytes(end - start)
        fallocate(file, KEEP_SIZE, 0, 9 * MIB)
        assert os.pread(file, 9 * MIB, 0) == model == uncached("file")
        assert os.fstat(file).st_blocks == 2 * MIB // 512
        for mode in COLLAPSE_RANGE, INSERT_RANGE:
            with refused("EOPNOTSUPP"):
                fallocate(file, mode, 0, MIB)


@kernel_driver
def test_seeking_finds_holes_and_data(here):
    with opened("file") as file:
        os.write(file, b"start")
        os.pwrite(file, b"middle", 100 << 30)
        os.ftruncate(file, 200 << 30)
        for _ in "dirty", "saved":
            assert os.lseek(file, 0, os.SEEK_HOLE) == 5
            assert os.lseek(file, 5, os.SEEK_DATA) == 100 << 30
            assert os.lseek(file, 100 << 30, os.SEEK_HOLE) == (100 << 30) + 6
            for offset, whence in (101 << 30, os.SEEK_DATA), (200 << 30, os.SEEK_HOLE):
                with refused("ENXIO"):
                    os.lseek(file, offset, whence)
            assert os.fstat(file).st_blocks == 1
            os.fsync(file)


@kernel_driver
def test_data_written_through_a_mapping_is_no_hole_after_msync(here):
    with opened("file") as file:
        os.ftruncate(file, 3 * MIB)
        with mmap.mmap(file, 0) as mapped:
            mapped[2 * MIB] = 1
            mapped.flush()
            assert os.lseek(file, 0, os.SEEK_DATA) == 2 * MIB


def copy_range(source, target, start, offset, length):
    while length and (done := os.copy_file_range(source, target, length, start, offset)):
        start, offset, length = start + done, offset + done, length - done


@pytest.mark.parametrize(
    ("start", "offset", "length"), [(0, 0, 9 * MIB), (MIB, 0, MIB + 5), (7, MIB - 1, MIB)]
)
def test_copy_file_range_replaces_what_was_cached(here, start, offset, length):
    model = bytearray(b"old." * (MIB // 2))
    with opened("source") as source, opened("target") as target:
        os.write(source, NOISE)
        os.write(target, model)
        os.fsync(source)
        assert os.pread(target, 9 * MIB, 0) == model
        copy_range(source, target, start, offset, length)
        model[offset : offset + length] = NOISE[start : start + length]
        assert os.pread(target, 9 * MIB, 0) == model == uncached("target")


@kernel_driver
def test_copy_file_range_stores_nothing_twice(mount):
    with opened(mount / "source") as source, opened(mount / "target") as target:
        os.write(source, NOISE)
        os.getxattr(source, "user.sq.algorithm")
        os.fsync(source)
        before = store_size(mount.store)
        copy_range(source, target, 0, 0, len(NOISE))
        os.fsync(target)
    assert store_size(mount.store) < before + MIB // 2
    assert uncached(mount / "target") == NOISE
