import gzip
import lzma
import os
import random
import shutil
import stat
import struct
import zipfile
import zlib
from unittest.mock import Mock

import pytest

from sqcodecs.algorithms.zstd import library as zstd
from squashfs_py.errors import StoreError
from squashfs_py.offline.pack.archives.zip import directory, reader
from squashfs_py.offline.pack.dry_run import dry_run
from tests.offline.packing import (
    MIB,
    contents,
    describe_store,
    inode_at,
    packed,
    prose,
    write_files,
)
from tests.offline.streams.making import field, raw_zip, zip_end, zip_of, zipped
from tests.support import describe_tree, run
from tools.archive_seeds.early_zip import early_zip
from tools.archive_seeds.sevenzip import SEVEN_ZIP

FILES = {"a": prose(1, 3000), "b": b"2"}


@pytest.mark.parametrize("method", [0, 8, 12, 14])
def test_every_zip_method(pack_bytes, store, method):
    files = {"é": prose(1, MIB + 5), "empty": b""}
    assert not pack_bytes(zip_of(files, method)).skipped
    assert contents(store) == files


def test_keeps_what_info_zip_wrote(tmp_path, store):
    tree = write_files(tmp_path / "tree", {"d/a": prose(1, 999), os.fsdecode(b"\xff\\"): b"odd"})
    (tree / "link").symlink_to("d/a")
    os.chown(tree / "d/a", 70000, 5)
    os.chmod(tree / "d/a", 0o751)
    for path in tree.rglob("*"):
        os.utime(path, (1, 1_700_000_001), follow_symlinks=False)
    run("zip", "-qry", tmp_path / "a.zip", ".", cwd=tree)
    packed(tmp_path / "a.zip", store)
    assert describe_store(store) == describe_tree(tree)


def test_a_zip_from_windows(pack_bytes, store):
    entry = zipfile.ZipInfo("dir\\caf?")
    entry.create_system = 0
    entry.extra = struct.pack("<HH4xHHQ16x", 10, 32, 1, 24, 116444736 * 10**9 + 7)
    pack_bytes(zip_of({entry: b"x"}).replace(b"caf?", b"caf\x82"))
    inode = inode_at(store, "dir/café")
    assert (inode.mode, inode.mtime) == (stat.S_IFREG | 0o644, 700)


def test_bad_zips(pack_bytes, store):
    data = zip_of({"bad": b"AAAA", "a/../../up": b"x", "good": b"x"}, zipfile.ZIP_STORED)
    assert len(pack_bytes(data.replace(b"AAAA", b"AABA")).skipped) == 2
    assert contents(store) == {"good": b"x"}
    with pytest.raises(StoreError, match="cut short"):
        pack_bytes(data[:-30])
    last = data.rindex(b"PK\1\2")
    with pytest.raises(StoreError, match="overlap"):
        pack_bytes(data[: last + 42] + bytes(4) + data[last + 46 :])


@pytest.mark.parametrize("method", ["Deflate64", "BZip2", "LZMA:eos=off", "xz", "PPMd", "PPMd:mem=1m:a=1"])
def test_every_method_of_7_zip(tmp_path, store, method):
    files = {"a": prose(1, 50_000) * 2 + bytes(400_000) + random.Random(1).randbytes(40_000), "b": b"b" * 99}
    run(SEVEN_ZIP, "a", f"-mm={method}", "../a.zip", ".", cwd=write_files(tmp_path / "tree", files))
    assert zipfile.ZipFile(tmp_path / "a.zip").getinfo("a").compress_type not in (0, 8)
    assert not packed(tmp_path / "a.zip", store).skipped
    assert contents(store) == files


def test_zstd(pack_bytes, store):
    pack_bytes(raw_zip(zipped(b"a", b"12", stored=zstd.compress(b"1") + zstd.compress(b"2"), method=93)))
    assert contents(store) == {"a": b"12"}


@pytest.mark.parametrize("flags", [None, 0, 6], ids=["shrink", "implode", "implode with three trees"])
def test_the_methods_of_pkzip_1(pack_bytes, store, tmp_path, flags):
    content = prose(1, 60_000 if flags is None else 12_000) + bytes(999)
    pack_bytes(early_zip(content, flags))
    assert run("unzip", "-p", tmp_path / "archive", text=False).stdout == content
    assert contents(store) == {"f": content}


SOUND = zip_of(FILES)
WRAPPED = {
    "bytes after the end": SOUND + b"junk PK\5\6" * 30,
    "a megabyte after the end": SOUND + b"\1" * MIB,
    "a program in front": b"MZ" + bytes(999) + SOUND,
    "a script in front": b"#!/bin/sh\nexit\n" + SOUND,
    "the mark of a split that was not needed": b"PK00" + SOUND,
    "a comment that is missing": SOUND[:-2] + b"\xff\0",
    "a wrong count": SOUND[:-14] + bytes(4) + SOUND[-10:],
    "disks counted from 1": SOUND[:-18] + b"\1\0\1\0" + SOUND[-14:],
    "in gzip": gzip.compress(SOUND),
    "a field that is cut": raw_zip(zipped(b"a", FILES["a"], listed=b"\7\7\xff\xff"), zipped(b"b", b"2")),
    "a disk's label": raw_zip(
        zipped(b"DISK", b"", attributes=8), zipped(b"a", FILES["a"]), zipped(b"b", b"2")
    ),
}


@pytest.mark.parametrize("data", WRAPPED.values(), ids=WRAPPED)
def test_odd_zips_from_a_file_and_a_pipe(pack_bytes, store, said, data):
    assert pack_bytes(data, how=dry_run).files == 2
    pack_bytes(data, piped=True)
    assert (contents(store), said) == (FILES, [])


@pytest.mark.parametrize(
    "script",
    [
        "zip -q -fz ../archive.zip a b; cat ../archive.zip",
        "zip -q - a b | cat",
        "bsdtar -cf - --format zip --options zip:zip64 a b",
        "zip -q ../z.zip a b; cat /bin/true ../z.zip >../archive.zip; zip -qA ../archive.zip; cat ../archive.zip",
        "zip -q -fz ../archive.zip a b; cat /bin/true ../archive.zip",
    ],
)
def test_zip64_streamed_and_self_extracting(tmp_path, pack_bytes, store, said, script):
    pack_bytes(run("sh", "-ec", script, cwd=write_files(tmp_path / "tree", FILES), text=False).stdout)
    assert (contents(store), said) == (FILES, [])


@pytest.mark.parametrize("data", [b"other data" + SOUND, SOUND + zip_of({"c": b""})])
def test_a_zip_that_is_only_a_part_of_its_file_deletes_nothing(pack_bytes, store, said, data):
    pack_bytes(zip_of({"old": b""}))
    pack_bytes(data, delete=True)
    assert contents(store) == FILES | {"old": b""}
    assert "ignored; --delete removes nothing" in said[0]


def test_a_pipe_cannot_fill_the_disk(pack_bytes, store, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", Mock(return_value=Mock(free=len(SOUND))))
    with pytest.raises(StoreError, match="set TMPDIR"):
        pack_bytes(SOUND, piped=True)
    assert not store.exists()


def test_offsets_and_sizes_that_macos_let_overflow(pack_bytes, store, monkeypatch):
    wrap = 1 << 12
    for module in directory, reader:
        monkeypatch.setattr(module, "WRAP", wrap)
    files = {"a": b"1", "big": random.Random(1).randbytes(2 * wrap + 99), "zeros": bytes(3 * wrap + 1)}
    body = listing = b""
    for name, content in files.items():
        stored, old_unix = zlib.compress(content, wbits=-15), field(0x5855, "II", 0, 0)
        member, before, after = zipped(
            name.encode(), content, stored=stored, method=8, flags=8, listed=old_unix
        )
        sizes = struct.pack("<II", len(stored) % wrap, len(content) % wrap)
        listing += before[:20] + sizes + before[28:] + struct.pack("<I", len(body) % wrap) + after
        body += member
    assert not pack_bytes(body + listing + zip_end(3, len(listing), len(body) % wrap)).skipped
    assert contents(store) == files


@pytest.mark.parametrize("script", ["zip -q0 ../z.zip a b c; cat ../z.zip", "zip -qn c - a b c | cat"])
def test_the_whole_files_of_a_cut_zip_are_kept_but_replace_nothing(tmp_path, pack_bytes, store, script):
    tree = write_files(
        tmp_path / "tree", FILES | {"c": zip_of({"inner": b"x"}) + random.Random(1).randbytes(999)}
    )
    data = run("sh", "-ec", script, cwd=tree, text=False).stdout
    pack_bytes(zip_of({"b": b"old", "old": b""}))
    with pytest.raises(StoreError, match="cut short"):
        pack_bytes(data[:-700], delete=True)
    assert contents(store) == {"a": FILES["a"], "b": b"old", "old": b""}


def test_a_cut_zip_puts_no_folder_in_the_place_of_a_file(pack_bytes, store):
    pack_bytes(zip_of({"a": b"old", "d/old": b"old"}))
    data = zip_of({"a/b/c": b"1", "d/new": b"2"})
    with pytest.raises(StoreError, match="cut short"):
        pack_bytes(data[: data.index(b"PK\1\2")])
    assert contents(store) == {"a": b"old", "d": None, "d/old": b"old", "d/new": b"2"}


@pytest.mark.parametrize("written", [b"", b"some of its data"])
def test_a_file_whose_sizes_were_never_filled_in_is_not_taken_for_empty(pack_bytes, store, written):
    with pytest.raises(StoreError, match="cut short"):
        pack_bytes(zipped(b"empty", b"")[0] + zipped(b"unfinished", b"")[0] + written)
    assert contents(store) == {"empty": b""}


@pytest.mark.parametrize(
    ("at", "bit", "warning"),
    [(32, 64, "names only 1 of its 2 files"), (46, 2, "says 'c' for 'a'")],
    ids=["a comment swallows the next file", "a name changes"],
)
def test_one_wrong_bit_in_the_list_deletes_nothing(pack_bytes, store, said, at, bit, warning):
    files = {"a": b"1", "b" * 18: b"2"}
    data = bytearray(zip_of(files))
    pack_bytes(data)
    data[data.index(b"PK\1\2") + at] ^= bit
    pack_bytes(data, delete=True)
    assert files.items() <= contents(store).items()
    assert warning in said[0]


def test_encrypted_and_split_zips_say_what_to_do(tmp_path, store):
    tree = write_files(tmp_path / "tree", {"a": random.Random(1).randbytes(150_000)})
    run("zip", "-P", "secret", "../old.zip", "a", cwd=tree)
    run(SEVEN_ZIP, "a", "-psecret", "-mem=AES256", "../aes.zip", "a", cwd=tree)
    run("zip", "-s", "64k", "../split.zip", "a", cwd=tree)
    for name in "split.zip", "split.z01":
        with pytest.raises(StoreError, match="split zip; join"):
            packed(tmp_path / name, store)
    assert not store.exists()
    for name in "old.zip", "aes.zip":
        assert packed(tmp_path / name, store).skipped[0][1] == "is encrypted; unzip it first"


@pytest.mark.parametrize(
    ("locale", "encoding", "names"),
    [
        ("C", "cp932", ["表.txt"]),
        ("C", "cp932", ["a表.txt"]),
        ("C", "cp932", ["d/a能b"]),
        ("de_DE.UTF-8", "cp932", ["ソフト\\一覧表.txt", "能力/a"]),
        ("C", "cp437", ["Menü\\Größe", "Übung", "Müller"]),
        ("C", "cp437", ["café\\été"]),
        ("ru_RU.UTF-8", "cp866", ["папка\\файл"]),
        ("zh_TW.UTF-8", "cp950", ["功能\\許可"]),
        ("ja_JP.UTF-8", "utf-8", ["é\\表"]),
    ],
)
def test_names_in_code_pages(pack_bytes, store, said, monkeypatch, locale, encoding, names):
    monkeypatch.setenv("LC_ALL", locale)
    pack_bytes(raw_zip(*(zipped(name.encode(encoding)) for name in names)))
    assert {name for name, content in contents(store).items() if content} == {
        name.replace("\\", "/") for name in names
    }
    assert [f"read as {encoding}" in line for line in said] == [True] * (encoding != "utf-8")


def test_a_name_in_an_unknown_code_page_is_not_split_and_can_be_recovered(pack_bytes, store, monkeypatch):
    monkeypatch.setenv("LC_ALL", "C")
    pack_bytes(raw_zip(zipped("d/功能表".encode("cp950"))))
    assert {name.encode("cp437").decode("cp950") for name in contents(store)} == {"d", "d/功能表"}


def test_other_spellings_of_names(pack_bytes, store, said):
    def unicode_path(old):
        return field(0x7075, "BI2s", 1, zlib.crc32(old), "é".encode())

    current, stale = zipped(b"e", listed=unicode_path(b"e")), zipped(b"f", listed=unicode_path(b"renamed"))
    pack_bytes(raw_zip(current, stale, zipped(b"\xff", flags=0x800), zipped(b"..\\..\\up")), into=b"in")
    assert set(contents(store)) == {"in", "in/é", "in/f", os.fsdecode(b"in/\xff"), "in/up"}
    assert ["'../'" in line for line in said] == [True]


def test_modes_owners_and_times_as_unzip_sets_them(pack_bytes, store, tmp_path):
    times = 1_600_000_000, 1_600_000_001
    unix = {"system": 3, "attributes": 0o100640 << 16}
    pack_bytes(
        raw_zip(
            zipped(b"read-only", attributes=0x21),
            zipped(b"dos-with-a-mode", attributes=0o100640 << 16),
            zipped(b"in-the-cloud", attributes=0x480020),
            zipped(
                b"old", local=field(0x5855, "IIHH", *times, 5, 6), listed=field(0x5855, "II", *times), **unix
            ),
            zipped(b"newer", local=field(0x5455, "BII", 3, *times) + field(0x7855, "HH", 7, 8), **unix),
        )
    )
    run("unzip", "-X", "archive", "-d", "out", cwd=tmp_path, umask=0o22)
    assert describe_store(store) == describe_tree(tmp_path / "out")
    assert inode_at(store, "old")[1:7] == (5, 6, 1, 1, times[0] * 10**9, times[1] * 10**9)


def test_a_folder_known_only_by_its_dos_bit(pack_bytes, store):
    assert not pack_bytes(raw_zip(zipped(b"d", b"", attributes=0x11), zipped(b"d/a"))).skipped
    assert inode_at(store, "d").mode == stat.S_IFDIR | 0o755


def test_a_small_file_needs_no_large_window(pack_bytes, store):
    stream = lzma.compress(b"x", lzma.FORMAT_ALONE)
    pack_bytes(raw_zip(zipped(b"a", stored=b"\0\0\5\0" + stream[:1] + b"\xff" * 4 + stream[13:], method=14)))
    assert contents(store) == {"a": b"x"}
