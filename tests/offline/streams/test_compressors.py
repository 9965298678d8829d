import bz2
import gzip
import lzma
import random
import tracemalloc

import pytest

from sqcodecs.algorithms.zstd import library as zstd
from squashfs_py.errors import StoreError
from squashfs_py.offline.pack.archives import compressors, sequential
from squashfs_py.offline.pack.archives.stream import Stream
from squashfs_py.offline.pack.dry_run import dry_run
from tests.offline.packing import (
    MIB,
    contents,
    packed,
    prose,
    write_files,
)
from tests.offline.streams.making import (
    tar_of,
)
from tests.support import run

COMPRESSORS = {
    "plain": bytes,
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": zstd.compress,
}


@pytest.mark.parametrize("compress", COMPRESSORS.values(), ids=COMPRESSORS)
def test_compression_is_recognised_by_content(pack_bytes, store, compress):
    files = {"a": prose(1, 300_000), "PK\3\4": b"b"}
    data = tar_of(*files.items())
    pack_bytes(compress(data[:700]) + compress(data[700:]) + bytes(8))
    assert contents(store) == files


@pytest.mark.parametrize("compress", COMPRESSORS.values(), ids=COMPRESSORS)
def test_a_truncated_archive_is_an_error_and_deletes_nothing(pack_bytes, store, compress):
    pack_bytes(tar_of(("old", b"old")))
    files = {"a": prose(1, 512), "b": prose(2, 2000)}
    data = compress(tar_of(*files.items())[:4096])
    for length in {0, 9, 512, 1100, 2000, min(len(data) - 1, 3500)} & set(range(len(data))):
        with pytest.raises(StoreError, match=r"cut short|empty|neither"):
            pack_bytes(data[:length], delete=True)
        assert contents(store)["old"] == b"old"
        assert all(content == files.get(name, b"old") for name, content in contents(store).items())


def test_a_failed_checksum_keeps_the_last_files_out(pack_bytes, store):
    pack_bytes(tar_of(("a", b"old")))
    data = gzip.compress(tar_of(("a", b"A" * MIB)), 0).replace(b"AAAA", b"AABA", 1)
    with pytest.raises(StoreError, match="damaged"):
        pack_bytes(data)
    assert contents(store) == {"a": b"old"}


PROGRAMS = [
    "lz4",
    "lz4 -l",
    "lz4 -BD -B4 -BX",
    "lzip -0 -b100k",
    "lzma -0",
    "lzop",
    "lzop --crc32 -9",
    "pzstd",
]
MIXED = prose(1, 300_000) + bytes(400_000) + random.Random(1).randbytes(300_000)


def through(program, data):
    return run(*program.split(), input=data, text=False).stdout


def decompressed(data):
    return compressors.decompressed(Stream([data[:5], data[5:]]))


@pytest.mark.parametrize("program", PROGRAMS)
def test_what_each_program_writes(pack_bytes, store, said, program):
    plain = tar_of(("a", MIXED))
    data = through(program, plain[:700]) + through(program, plain[700:])
    pack_bytes(data, piped=True)
    assert (contents(store), said) == ({"a": MIXED}, [])
    with pytest.raises(StoreError, match="cut short"):
        pack_bytes(data[:-900], how=dry_run)


@pytest.mark.parametrize("program", ["lz4", "lzip -0", "lzop", "lzop --crc32"])
def test_a_checksum_is_checked(program):
    data = bytearray(through(program, random.Random(1).randbytes(999)))
    data[-18] ^= 1
    with pytest.raises(StoreError, match="damaged"):
        list(decompressed(bytes(data)))


def test_compress_with_a_table_that_fills_and_is_cleared(tmp_path, store):
    write_files(tmp_path, {"a": MIXED})
    run("bsdtar", "-cZf", "archive", "a", cwd=tmp_path)
    packed(tmp_path / "archive", store)
    assert contents(store) == {"a": MIXED}


def test_long_phrases_of_compress_take_little_memory(tmp_path):
    write_files(tmp_path, {"a": bytes(30 * MIB)})
    run("bsdtar", "-cZf", "archive", "--format=raw", "a", cwd=tmp_path)
    tracemalloc.start()
    try:
        assert sum(map(len, decompressed((tmp_path / "archive").read_bytes()))) == 30 * MIB
        assert tracemalloc.get_traced_memory()[1] < 4 * MIB
    finally:
        tracemalloc.stop()


def test_endless_padding_is_refused(pack_bytes, monkeypatch):
    monkeypatch.setattr(sequential, "MAX_PADDING", MIB)
    with pytest.raises(StoreError, match="limit of 1 MiB"):
        pack_bytes(zstd.compress(tar_of(("a", b"")) + bytes(3 * MIB)))
    with pytest.raises(StoreError, match="empty streams are past the limit"):
        pack_bytes(gzip.compress(gzip.compress(b"") * 20_000))
