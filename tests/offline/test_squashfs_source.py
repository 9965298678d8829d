import os
import random
import stat
import struct
from collections import Counter

import lzallright
import pytest

from squashfs_py.errors import StoreError
from squashfs_py.offline.pack.archives.squashfs import compressors
from tests.offline.packing import (
    MIB,
    assert_options_work,
    contents,
    describe_store,
    inode_at,
    make_odd_tree,
    packed,
    prose,
    write_files,
)
from tests.support import assert_one_line, describe_tree, run

PLAIN = ("-noI", "-noD", "-noF", "-noX")
CALLS = b"".join(b"\x90\xe8" + struct.pack("<i", 9000 - 6 * at) for at in range(3000))  # x86 code


def squash(tree, image, *flags):
    run("mksquashfs", tree, image, "-noappend", "-no-progress", "-processors", "1", *flags)
    return image


def as_squashfs_keeps(tree):
    rows = describe_tree(tree)
    for row in rows.values():
        row["mtime"] = row["mtime"] // 10**9 * 10**9
        row["xattrs"].pop("system.posix_acl_access", None)
    return rows


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    files = {"a/text": prose(1, 150_000), "noise": random.Random(1).randbytes(9000), "code": CALLS}
    files |= {"copy": files["a/text"], "whole": prose(2, 8192), "gap": b"x" + bytes(300_000) + b"y"}
    tree = write_files(tmp_path_factory.mktemp("small"), files | {"empty": b"", "zeros": bytes(5000)})
    os.setxattr(tree / "code", "user.note", b"note " * 50)
    return tree


def test_keeps_all_that_mksquashfs_wrote_and_unsquashfs_restores(tmp_path, store):
    tree = make_odd_tree(tmp_path / "tree")
    write_files(tree, {f"wide/{number:04}{'-' * 90}": b"%d" % number for number in range(700)})
    os.unlink(tree / "link-again")  # not every mksquashfs keeps it a hard link
    os.utime(tree / "empty", (0, 0))  # the format has no earlier time
    os.link(tree / "fifo", tree / "fifo-again")
    for name in "big", "acl", "a", ".":  # a value that repeats is stored once, out of line
        os.setxattr(tree / name, "user.shared", b"shared " * 99)
        os.setxattr(tree / name, "security.own", name.encode())
    os.setxattr(tree / "char", "trusted.device", b"x")
    os.chown(tree, 12, 34)
    os.chmod(tree, 0o2750)
    os.utime(tree, (0, 3_000_000_000))
    image = squash(tree, tmp_path / "image", "-comp", "lz4")
    assert not packed(image, store).skipped
    run("unsquashfs", "-d", tmp_path / "out", image)
    assert describe_store(store) == as_squashfs_keeps(tree) == describe_tree(tmp_path / "out")
    root = inode_at(store, "")
    assert (root.mode, root.uid, root.gid, root.mtime) == (stat.S_IFDIR | 0o2750, 12, 34, 3 * 10**18)
    assert b"shared " * 99 in root.xattrs
    assert inode_at(store, "all-hole").held == 0
    assert inode_at(store, "holes").held < 2 * MIB


@pytest.mark.parametrize(
    "flags",
    [
        *(f"-comp {name}" for name in ("gzip", "lzo", "lz4", "xz", "zstd", "lzma")),
        "-comp gzip -Xwindow-size 9 -Xstrategy huffman_only,fixed -b 4K",
        "-comp lzo -Xalgorithm lzo1x_1 -b 1M",
        "-comp lz4 -Xhc -no-fragments -no-exports -nopad",
        "-comp xz -Xbcj x86,arm,armthumb,powerpc,sparc,ia64 -Xdict-size 8K -b 16K",
        "-comp zstd -Xcompression-level 3 -always-use-fragments -b 8K",
        "-comp lzma -b 4K -no-sparse -no-duplicates",
        " ".join(PLAIN),
        "-noId -noF -b 1M",
        "-offset 1001",
    ],
)
def test_every_compressor_and_option(tmp_path, store, small, flags):
    assert not packed(squash(small, tmp_path / "image", *flags.split()), store).skipped
    assert describe_store(store) == as_squashfs_keeps(small)


def test_an_empty_image(tmp_path, store):
    (tmp_path / "tree").mkdir()
    packed(squash(tmp_path / "tree", tmp_path / "image"), store)
    assert contents(store) == {}


def test_a_file_past_4_gib_that_is_nearly_all_hole(tmp_path, store):
    with open(write_files(tmp_path / "tree", {"disk": b""}) / "disk", "wb") as file:
        file.seek(MIB)
        file.write(b"x")
    os.setxattr(tmp_path / "tree/disk", "user.long", b"inode")
    data = squash(tmp_path / "tree", tmp_path / "image", *PLAIN, "-b", "1M", "-no-fragments").read_bytes()
    # mksquashfs would take seconds to read such a hole, so it is put in afterwards.
    at = data.index(struct.pack("<Q", MIB + 1))
    inodes, directories = struct.unpack_from("<QQ", data, 64)
    image = bytearray(data + bytes(-len(data) % 8))
    table = (
        data[inodes + 2 : at] + struct.pack("<Q", 4097 * MIB + 1) + data[at + 8 : at + 32] + bytes(4 * 4096)
    ) + data[at + 32 : directories]
    blocks = [table[start : start + 8192] for start in range(0, len(table), 8192)]
    root = struct.unpack_from("<Q", data, 32)[0] + 4 * 4096
    struct.pack_into("<Q", image, 32, root // 8192 * 8194 << 16 | root % 8192)
    struct.pack_into("<Q", image, 64, len(image))
    image += b"".join(struct.pack("<H", len(block) | 0x8000) + block for block in blocks)
    struct.pack_into("<Q", image, 72, len(image))
    image += data[directories:]
    struct.pack_into("<Q", image, 40, len(image))
    (tmp_path / "image").write_bytes(image)
    assert not packed(tmp_path / "image", store).skipped
    assert (inode_at(store, "disk").size, inode_at(store, "disk").held) == (4097 * MIB + 1, 1)


def test_an_image_behind_a_program_as_in_an_appimage(tmp_path, store, small):
    image = squash(small, tmp_path / "image").read_bytes()
    (tmp_path / "app").write_bytes(b"\x7fELF" + image[:200] + prose(1, 200_001) + image)
    packed(tmp_path / "app", store)
    assert describe_store(store) == as_squashfs_keeps(small)


def test_an_image_amid_other_data_is_not_taken_for_the_whole(tmp_path, store, small):
    (tmp_path / "disk").write_bytes(b"boot" + squash(small, tmp_path / "image").read_bytes() + bytes(MIB))
    with pytest.raises(StoreError, match="name a folder"):
        packed(tmp_path / "disk", store)


def test_the_options_of_sqpack(tmp_path):
    assert_options_work(tmp_path, squash)


def test_a_hard_link_outlives_its_excluded_first_name(tmp_path, store):
    tree = write_files(tmp_path / "tree", {"a": b"data"})
    os.link(tree / "a", tree / "b")
    os.link(tree / "a", tree / "c")
    assert not packed(squash(tree, tmp_path / "image"), store, exclude=["a"]).skipped
    assert contents(store) == {"b": b"data", "c": b"data"}
    assert inode_at(store, "c").links == 2


def test_each_block_is_decoded_once_in_whatever_order_the_files_lie(tmp_path, store, monkeypatch):
    rng = random.Random(1)
    tree = write_files(tmp_path / "tree", {f"{number}": prose(number % 70, 900) for number in range(100)})
    (tmp_path / "order").write_text("".join(f"{path} {rng.randrange(999)}\n" for path in tree.iterdir()))
    image = squash(tree, tmp_path / "image", "-b", "4K", "-sort", tmp_path / "order")
    decoded, decode = Counter(), compressors.decode
    monkeypatch.setattr(compressors, "decode", lambda *block: decoded.update([block]) or decode(*block))
    packed(image, store)
    assert len(decoded) > 17 and set(decoded.values()) == {1}
    assert describe_store(store) == as_squashfs_keeps(tree)


def test_a_damaged_block_costs_only_its_files(tmp_path, store):
    tree = write_files(tmp_path / "tree", {"a": prose(1, 8192), "b": prose(2, 8192)})
    image = squash(tree, tmp_path / "image", "-b", "4K")
    packed(image, store)
    data = bytearray(image.read_bytes())
    data[200] ^= 1
    image.write_bytes(data)
    assert packed(image, store, delete=True).skipped == [(f"{image}: a", "its data in the image is damaged")]
    assert describe_store(store) == as_squashfs_keeps(tree)


@pytest.mark.parametrize("compressor", compressors.IDS)
def test_a_block_may_not_outgrow_the_block_size(tmp_path, compressor):
    name = ("gzip", "lzma", "lzo", "xz", "lz4", "zstd")[compressor - 1]
    tree = write_files(tmp_path / "tree", {"a": b"a" * 8192})
    data = squash(tree, tmp_path / "image", "-comp", name, "-b", "8K").read_bytes()
    block = data[106 if name == "lz4" else 96 : struct.unpack_from("<Q", data, 64)[0]]
    assert compressors.decode(compressor, block, 8192) == b"a" * 8192
    for bad, limit in (block, 4096), (block[: len(block) // 2], 8192), (b"", 8192):
        with pytest.raises(compressors.BlockError):
            compressors.decode(compressor, bad, limit)


def test_an_lzo_bomb_ends_the_run():
    with pytest.raises(StoreError, match="bomb"):
        compressors.decode(3, lzallright.LZOCompressor().compress(bytes(100_000)), 4096)


def put(offset, layout, *values):
    return lambda data: struct.pack_into(layout, data, offset, *values)


def rename(old, new):
    def edit(data):
        data[data.index(old) : data.index(old) + len(new)] = new

    return edit


def inode_of(data, name):
    """In an image of one plain block of inodes."""
    return struct.unpack_from("<Q", data, 64)[0] + 2 + struct.unpack_from("<H", data, data.index(name) - 8)[0]


def loop(data):
    data[data.index(b"inner") - 8 : data.index(b"inner") - 6] = data[32:34]


def same_inode(data):
    data[data.index(b"right") - 8 : data.index(b"right") - 6] = data[data.index(b"left") - 8 :][:2]


def same_listing(data):
    left, right = inode_of(data, b"left"), inode_of(data, b"right")
    data[right + 16 : right + 28] = data[left + 16 : left + 28]


def in_inode(name, offset, layout, value):
    return lambda data: struct.pack_into(layout, data, inode_of(data, name) + offset, value)


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (put(28, "<HH", 3, 1), "is SquashFS 3.1.*unsquashfs"),
        (put(0, ">4s24xHH", b"sqsh", 2, 1), "big-endian SquashFS 2.1"),
        (put(20, "<H", 9), "compressor, number 9"),
        (put(12, "<I", 1 << 30), "block size"),
        (put(40, "<Q", 1 << 60), "cut short"),
        (put(64, "<Q", 1 << 60), "out of order"),
        (put(16, "<I", 0), "fragment that is not there"),
        (put(26, "<H", 0), "past the end of a table"),
        (loop, "inside itself"),
        (same_inode, "two places"),
        (same_listing, "two places"),
        (rename(b"inner", b"../.."), "has a slash"),
        (rename(b"inner", b"a\0"), "zero byte"),
        (rename(b"name2", b"name1"), "twice"),
        (in_inode(b"name1", 0, "<H", 15), "no known kind"),
        (in_inode(b"left", 24, "<H", 20), "past its size"),
        (in_inode(b"link", 20, "<I", 1 << 31), "target is too long"),
    ],
)
def test_a_hostile_image_is_refused_before_a_store_is_made(tmp_path, store, edit, words):
    tree = write_files(tmp_path / "tree", {"left/inner/name1": b"1", "left/inner/name2": b"", "right/x": b""})
    os.symlink("x", tree / "link")
    data = bytearray(squash(tree, tmp_path / "image", *PLAIN).read_bytes())
    edit(data)
    (tmp_path / "image").write_bytes(data)
    with pytest.raises(StoreError, match=words):
        packed(tmp_path / "image", store)
    assert not store.exists()


def test_the_command_says_in_one_line_that_an_image_is_cut_short(tmp_path, store, small):
    os.truncate(squash(small, tmp_path / "image"), 5000)
    assert_one_line(run("sqpack", tmp_path / "image", store, status=1), "cut short")


def test_files_wait_for_their_fragments_only_while_there_is_room(tmp_path, store, small, monkeypatch):
    monkeypatch.setattr("squashfs_py.offline.pack.archives.squashfs.reader._WAITING_BYTES", 200)
    assert packed(squash(small, tmp_path / "image", "-always-use-fragments"), store).files == 8
    assert describe_store(store) == as_squashfs_keeps(small)
