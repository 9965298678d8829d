import lzma
import os
import random
import stat
import struct
from zlib import crc32

import pytest

from squashfs_py.errors import StoreError
from squashfs_py.offline.pack.archives.sevenzip import coders
from tests.offline.packing import (
    assert_options_work,
    contents,
    describe_store,
    inode_at,
    packed,
    prose,
    write_files,
)
from tests.support import describe_tree, run
from tools.archive_seeds.sevenzip import SEVEN_ZIP, sealed

BCJ2 = "-m0=BCJ2 -m1=LZMA:d20 -m2=LZMA:d16:lc0:lp2 -m3=Deflate -mb0:1 -mb0s1:2 -mb0s2:3"


def seven(tree, archive, *flags):
    run(SEVEN_ZIP, "a", "-t7z", "-snl", "-mx1", "-mmt1", *flags, f"{archive}.7z", ".", cwd=tree)
    os.rename(f"{archive}.7z", archive)
    return archive


def as_7z_keeps(tree):
    rows = describe_tree(tree)
    for row in rows.values():
        row["mtime"] -= row["mtime"] % 100
    return rows


def machine_code(size):
    """Noise that is thick with the branches of every processor that 7-Zip has a filter for."""
    rng = random.Random(1)
    words = [b"\xe8", b"\xe9", b"\x0f", b"\x84", b"\0\0", b"\0\xff", b"\x48", b"\x01", b"\x40\0", b"\xeb"]
    words += [
        b"\xf0\0\xf8",
        b"\x94",
        b"\x90",
        b"\xef\0",
        b"\x17\x31",
        b"\x97\0\0\0\xe7\x80",
        b"\x10",
        b"\x50",
    ]
    return b"".join(rng.choice(words) if rng.random() < 0.7 else rng.randbytes(1) for _ in range(size))[:size]


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    files = {"a/code": machine_code(300_001), "a/text": prose(1, 30_000), "b": b"\xe8\1\0\0\0\x0f\x80\xe8"}
    return write_files(tmp_path_factory.mktemp("tree"), files | {"empty": b"", "runs": bytes(600_000)})


@pytest.mark.parametrize(
    "flags",
    [
        *(f"-m0={name}" for name in ("LZMA", "LZMA2", "PPMd", "BZip2", "Deflate", "Deflate64", "Copy")),
        *(f"-mf={name}" for name in ("BCJ", "BCJ2", "ARM", "ARMT", "PPC", "SPARC", "IA64", "Delta:3")),
        *(f"-m0={name} -m1=Copy" for name in ("ARM64", "RISCV", "Swap2", "Swap4")),
        "-m0=PPMd:o3:mem64k -ms=off -mhc=off",
        "-m0=BCJ -m1=Delta:256 -m2=LZMA:eos:lc0:lp4:pb0 -ms=2f",
        f"{BCJ2} -ms=off",
    ],
)
def test_every_method(tmp_path, store, tree, flags):
    assert not packed(seven(tree, tmp_path / "archive", *flags.split()), store).skipped
    assert describe_store(store) == as_7z_keeps(tree)


def test_ppmd_goes_on_where_its_input_ran_out(tmp_path, store, monkeypatch):
    monkeypatch.setattr(coders, "PIECE", 500)
    monkeypatch.setattr("squashfs_py.offline.pack.archives.pieces.PIECE", 37)
    tree = write_files(tmp_path / "tree", {"a": prose(1, 20_000) + bytes(9000)})
    assert not packed(seven(tree, tmp_path / "archive", "-m0=PPMd"), store).skipped
    assert describe_store(store) == as_7z_keeps(tree)


def test_keeps_names_modes_links_and_times(tmp_path, store):
    names = ["a/b/c", "é 日本 😀", os.fsdecode(b"odd \xff\xc3"), "back\\slash", "\u0100\u0001", "n" * 255]
    tree = write_files(tmp_path / "tree", {name: os.fsencode(name) for name in names} | {"empty": b""})
    (tree / "folder").mkdir(0o700)
    os.symlink(b"../\xfe", tree / "a/link")
    os.chmod(tree / "a/b/c", 0o4751)
    os.utime(tree / "empty", ns=(1_500_000_000 * 10**9, -1_000_000_100))
    assert not packed(seven(tree, tmp_path / "archive", "-mta"), store).skipped
    assert describe_store(store) == as_7z_keeps(tree)
    assert inode_at(store, "empty").atime == 1_500_000_000 * 10**9


@pytest.mark.parametrize("method", ["lzma1", "ppmd", "bzip2", "copy"])
def test_what_bsdtar_writes(tmp_path, store, method):
    tree = write_files(tmp_path / "tree", {"a/b": prose(1, 9000), "empty": b""})
    os.mkfifo(tree / "fifo")
    os.symlink("a", tree / "link")
    flags = "--format=7zip", f"--options=compression={method}"
    run("bsdtar", "-cf", tmp_path / "archive", *flags, "-C", tree, ".")
    assert not packed(tmp_path / "archive", store).skipped
    assert describe_store(store) == as_7z_keeps(tree)


def test_an_empty_archive_and_one_made_from_a_pipe(tmp_path, store):
    (tmp_path / "tree").mkdir()
    packed(seven(tmp_path / "tree", tmp_path / "archive"), store)
    assert contents(store) == {}
    run(SEVEN_ZIP, "a", "-si", "-mx1", tmp_path / "dump.sql.7z", input="rows")
    packed(tmp_path / "dump.sql.7z", store)
    assert contents(store) == {"dump.sql": b"rows"}


def test_an_archive_behind_a_program_that_unpacks_it(tmp_path, store, tree):
    archive = seven(tree, tmp_path / "archive").read_bytes()
    (tmp_path / "setup.exe").write_bytes(b"MZ" + archive[:6] + prose(1, 9000) + archive)
    packed(tmp_path / "setup.exe", store)
    assert describe_store(store) == as_7z_keeps(tree)


def test_the_options_of_sqpack(tmp_path):
    assert_options_work(tmp_path, seven)


@pytest.mark.parametrize(("method", "lost"), [("Copy", "b"), ("LZMA2", "bc")])
def test_damage_costs_its_file_and_at_worst_the_rest_of_the_block(tmp_path, store, method, lost):
    files = {name: prose(name, 400_000) for name in "abc"}
    archive = seven(write_files(tmp_path / "tree", files), tmp_path / "archive", f"-m0={method}")
    data = bytearray(archive.read_bytes())
    data[len(data) // 2] ^= 1
    archive.write_bytes(data)
    skipped = packed(archive, store).skipped
    assert skipped == [(f"{archive}: {name}", "its data in the 7z is damaged") for name in lost]
    assert contents(store) == {name: content for name, content in files.items() if name not in lost}


@pytest.mark.parametrize(
    ("flags", "words"),
    [("-psecret", "encrypted"), ("-psecret -mhe", "encrypted"), ("-m0=LZMA:lc8", "only 7-Zip")],
)
def test_what_cannot_be_decoded_is_refused_before_a_store_is_made(tmp_path, store, flags, words):
    tree = write_files(tmp_path / "tree", {"a": b"data"})
    with pytest.raises(StoreError, match=words):
        packed(seven(tree, tmp_path / "archive", *flags.split()), store)
    assert not store.exists()


def test_volumes_are_refused_until_they_are_joined(tmp_path, store, tree):
    run(SEVEN_ZIP, "a", "-mx1", "-v100k", tmp_path / "split.7z", ".", cwd=tree)
    with pytest.raises(StoreError, match="several volumes"):
        packed(tmp_path / "split.7z.001", store)
    whole = b"".join(path.read_bytes() for path in sorted(tmp_path.glob("split.*")))
    run("sqpack", "-", store, "--profile", "fast", input=whole, text=False)
    assert describe_store(store) == as_7z_keeps(tree)


def number(value):
    return b"\xff" + value.to_bytes(8, "little")


def blocks(graph=b"\1\1\0", sizes=b"\4", packed_size=4, parts=b""):
    return (
        b"\6\0\1\x09"
        + number(packed_size)
        + b"\0\7\x0b\1\0"
        + graph
        + b"\x0c"
        + sizes
        + b"\0"
        + parts
        + b"\0"
    )


def entries(*names, more=b""):
    spelled = b"\0" + "".join(f"{name}\0" for name in names).encode("utf-16-le")
    return b"\5" + number(len(names)) + b"\x11" + number(len(spelled)) + spelled + more + b"\0"


def header(names=("a",), more=b"", **fields):
    return b"\1\4" + blocks(**fields) + entries(*names, more=more) + b"\0"


@pytest.fixture
def pack_header(tmp_path, store):
    def pack(header, data=b"data"):
        start = b"7z\xbc\xaf\x27\x1c\0\4" + struct.pack("<4xQ12x", len(data))
        (tmp_path / "archive").write_bytes(sealed(start + data + header))
        return packed(tmp_path / "archive", store)

    return pack


def test_the_attributes_of_windows_and_a_mark_of_deletion(pack_header, store):
    kinds = b"\x0e\1\x60" + b"\x10\1\x40"
    attributes = b"\x15\x0e\1\0" + struct.pack("<3I", 0x21, 0x11, 0x20)
    pack_header(header(["d/locked", "d", "gone"], kinds + attributes))
    modes = {name: row["mode"] for name, row in describe_store(store).items()}
    assert modes == {b"d": stat.S_IFDIR | 0o755, b"d/locked": stat.S_IFREG | 0o444}


@pytest.mark.parametrize(
    ("hostile", "words"),
    [
        (header(graph=b"\1\x21\x21\1\x28", sizes=number(1 << 40)), "limit of 1 GiB"),
        (header(graph=b"\1\x23\3\4\1\5\6\xff\xff\xff\x7f"), "limit of 1 GiB"),
        (header(graph=b"\1\1\x77"), "method 77 is unknown"),
        (header(graph=b"\3\1\0\1\0\1\0\0\1\1\0", sizes=b"\4\4\4"), "damaged"),
        (header(packed_size=1 << 60), "damaged"),
        (header(parts=b"\x08\x0d" + number(1 << 40)), "limit of 4194304 files"),
        (header(["a", "b"], parts=b"\x08\x0d\2\x09\5\0"), "damaged"),
        (header(["a", "b"]), "damaged"),
        (b"\1\5" + number(1 << 40), "limit of 4194304 files"),
        (b"\1\5" + number(1 << 22) + b"\0\0", "damaged"),
        (b"\x17" + blocks(sizes=number(1 << 40)), "limit of 512 MiB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_hostile_header_is_refused_before_a_store_is_made(pack_header, store, hostile, words):
    with pytest.raises(StoreError, match=words):
        pack_header(hostile)
    assert not store.exists()


@pytest.mark.parametrize("hostile", [header(["../a"]), header(sizes=number(1 << 45))], ids=["name", "size"])
def test_a_hostile_file_is_skipped(pack_header, store, hostile):
    assert len(pack_header(hostile).skipped) == 1
    assert contents(store) == {}


def test_a_huge_dictionary_is_no_larger_than_its_block(pack_header, store):
    data = lzma.compress(b"data", lzma.FORMAT_RAW, filters=[{"id": lzma.FILTER_LZMA2, "preset": 0}])
    checksum = b"\x08\x0a\1" + struct.pack("<I", crc32(b"data")) + b"\0"
    pack_header(header(graph=b"\1\x21\x21\1\x28", packed_size=len(data), parts=checksum), data)
    assert contents(store) == {"a": b"data"}


def test_a_coder_that_feeds_the_next_to_no_end_is_stopped(pack_header, store, monkeypatch):
    idle = b"\0\0\0\xff\xff" * 100_000 + b"\1\4\0\xfb\xffdata"  # empty blocks of Deflate, and then one more
    data = lzma.compress(idle, lzma.FORMAT_RAW, filters=[{"id": lzma.FILTER_LZMA2, "preset": 0}])
    nested = header(
        graph=b"\2\3\4\1\x08\x21\x21\1\x10\0\1", sizes=b"\4" + number(len(idle)), packed_size=len(data)
    )
    assert not pack_header(nested, data).skipped
    monkeypatch.setattr(coders, "_HEAD_START", 100_000)
    assert pack_header(nested, data).skipped
