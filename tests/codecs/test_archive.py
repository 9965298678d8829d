import contextlib
import io
import os
import random
import socket
import stat

import pytest

import sqcodecs
from sqcodecs import CodecError, CorruptDataError
from sqcodecs.archive import pack
from sqcodecs.archive.description import Entry, pack_entries
from sqcodecs.archive.restore import Attributes
from sqcodecs.cli import main
from sqcodecs.frame import blocks
from sqcodecs.frame.blob import write_blob
from sqcodecs.frame.header import Header, write_header
from sqcodecs.frame.wire import Writer
from sqcodecs.policy import parse_policy

NOISE = random.Random(0).randbytes(20_000)
FILE, FOLDER, LINK = (
    Attributes(kind | 0o755, 0, 0, 0) for kind in (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK)
)
ROOT = Entry(b"", FOLDER)


@pytest.fixture
def tree(tmp_path):
    root = tmp_path / "tree"
    (root / "locked/empty").mkdir(parents=True)
    (root / "locked/noise").write_bytes(NOISE)
    (root / "copy").write_bytes(NOISE)
    (root / "nothing").touch()
    (root / os.fsdecode(b"odd\n\xff")).write_text("text " * 99)
    os.link(root / "copy", root / "hard")
    (root / "dangling").symlink_to("/no/such/place")
    (root / "up").symlink_to("..")
    os.mkfifo(root / "pipe")
    os.utime(root / "nothing", ns=(0, -1_500_000_001))
    (root / "copy").chmod(0o4751)
    (root / "locked").chmod(0o555)
    return root


def snapshot(root):
    result = {}
    for path in [root, *root.rglob("*")]:
        status = path.lstat()
        is_file = stat.S_ISREG(status.st_mode)
        content = path.read_bytes() if is_file else os.readlink(path) if path.is_symlink() else None
        result[path.relative_to(root)] = status.st_mode, status.st_mtime_ns, status.st_nlink, content
    return result


def crafted(description, members=b""):
    output = io.BytesIO()
    writer = Writer(output)
    write_header(writer, Header(b"tree", is_directory=True))
    write_blob(writer, io.BytesIO(description), parse_policy("raw"), 1)
    writer.write(members)
    writer.seal()
    return output.getvalue()


@pytest.mark.parametrize("target_exists", [False, True])
def test_a_tree_comes_back_whole_and_equal_files_are_stored_once(tree, tmp_path, target_exists):
    packed = sqcodecs.compress(f"{tree}/")
    assert packed == f"{tree}.sq"
    assert os.path.getsize(packed) < len(NOISE) + 1000
    if target_exists:
        (tmp_path / "out").mkdir()
    sqcodecs.decompress(packed, tmp_path / "out")
    assert snapshot(tmp_path / "out") == snapshot(tree)


def test_files_of_many_blocks(tree, tmp_path, monkeypatch):
    for module in (blocks, pack):
        monkeypatch.setattr(module, "block_size", lambda policy: 5000)
    (tree / "same start").write_bytes(NOISE[:5000] + b"but another end")
    sqcodecs.decompress(sqcodecs.compress(tree, jobs=3), tmp_path / "out", jobs=3)
    assert snapshot(tmp_path / "out") == snapshot(tree)


def test_an_archive_inside_its_tree_does_not_hold_itself(tree, tmp_path):
    for _ in range(2):
        sqcodecs.compress(tree, tree / "self.sq", force=True)
    sqcodecs.decompress(tree / "self.sq", tmp_path / "out")
    assert set(os.listdir(tree)) ^ set(os.listdir(tmp_path / "out")) == {"self.sq"}


def test_force_merges_without_following_links_or_deleting_other_files(tree, tmp_path):
    out, elsewhere = tmp_path / "out", tmp_path / "elsewhere"
    out.mkdir(0o700)
    elsewhere.mkdir()
    (out / "locked").symlink_to(elsewhere)
    (out / "copy").symlink_to(elsewhere / "victim")
    (out / "mine").write_text("mine")
    packed = sqcodecs.compress(tree)
    with pytest.raises(FileExistsError):
        sqcodecs.decompress(packed, out)
    for _ in range(2):
        sqcodecs.decompress(packed, out, force=True)
    assert os.listdir(elsewhere) == []
    assert set(os.listdir(out)) ^ set(os.listdir(tree)) == {"mine"}
    assert snapshot(out / "locked") == snapshot(tree / "locked")
    assert stat.S_IMODE(out.stat().st_mode) == 0o700


def test_force_never_deletes_a_directory(tree, tmp_path):
    (tmp_path / "out/copy/mine").mkdir(parents=True)
    with pytest.raises(IsADirectoryError):
        sqcodecs.decompress(sqcodecs.compress(tree), tmp_path / "out", force=True)
    assert [path.name for path in (tmp_path / "out").rglob("*")] == ["copy", "mine"]


def test_what_cannot_be_read_is_skipped_with_status_3(tree, tmp_path, monkeypatch, capsys):
    def refuse_copy(path, open_regular=pack._open_regular):
        if path.endswith(b"/copy"):
            raise PermissionError(13, "Permission denied", path)
        return open_regular(path)

    monkeypatch.setattr(pack, "_open_regular", refuse_copy)
    monkeypatch.chdir(tree)
    with socket.socket(socket.AF_UNIX) as server:
        server.bind("socket")
    assert main(["compress", "."]) == 3
    assert capsys.readouterr().err.count("skipped") == 2
    sqcodecs.decompress(f"{tree}.sq", tmp_path / "out")
    assert set(os.listdir(tree)) ^ set(os.listdir(tmp_path / "out")) == {"copy", "hard", "socket"}


@pytest.mark.parametrize(
    "entries",
    [
        [ROOT, Entry(b"../evil", FILE)],
        [ROOT, Entry(b"/evil", FILE)],
        [ROOT, Entry(b"..", FOLDER), Entry(b"../evil", FILE)],
        [ROOT, Entry(b"link", LINK, b".."), Entry(b"link/evil", FILE)],
        [ROOT, Entry(b"link", LINK, b".."), Entry(b"link", FOLDER), Entry(b"link/evil", FILE)],
        [ROOT, Entry(b"link", LINK, b"../evil"), Entry(b"link", FILE)],
        [ROOT, Entry(b"hard", FILE, b"../secret")],
        [ROOT, Entry(b"link", LINK, b"../secret"), Entry(b"hard", FILE, b"link")],
        [ROOT, Entry(b"a\0b", FILE)],
        [ROOT, Entry(b"link", LINK)],
        [ROOT, Entry(b"disk", Attributes(stat.S_IFBLK, 0, 0, 0))],
        [Entry(b"", LINK, b"..")],
        [],
    ],
)
def test_nothing_is_written_outside_the_target(tmp_path, entries):
    (tmp_path / "secret").touch()
    members = b"\0\0" * sum(entry.has_content for entry in entries)
    with pytest.raises((CorruptDataError, FileExistsError)):
        sqcodecs.decompress(crafted(pack_entries(entries), members), tmp_path / "out")
    assert os.listdir(tmp_path) == ["secret"]


def test_set_id_bits_do_not_pass_to_another_owner(tmp_path):
    theirs = Attributes(stat.S_IFREG | 0o6755, 0, os.getuid() + 1, os.getgid() + 1)
    sqcodecs.decompress(crafted(pack_entries([ROOT, Entry(b"a", theirs)]), b"\0\0"), tmp_path / "out")
    assert stat.S_IMODE((tmp_path / "out/a").stat().st_mode) == 0o755


def test_altered_descriptions_give_a_tree_or_a_clear_error(tmp_path):
    entries = [ROOT, Entry(b"d", FOLDER), Entry(b"d/a", FILE), Entry(b"b", FILE), Entry(b"h", FILE, b"b")]
    chance = random.Random(0)
    made = []
    for trial in range(300):
        parts = bytearray(pack_entries(entries)), bytearray(b"\0\0\2")
        part = chance.choice(parts)
        part[chance.randrange(len(part))] = chance.choice([0, 1, 2, 3, 46, 47, 255, chance.randrange(256)])
        with contextlib.suppress(CodecError, OSError):
            made.append(sqcodecs.decompress(crafted(*map(bytes, parts)), tmp_path / str(trial), jobs=1))
    assert 0 < len(made) < 300
    assert sorted(map(str, tmp_path.iterdir())) == sorted(made)


def test_a_cut_or_oversized_archive_leaves_nothing(tree, tmp_path):
    packed = io.BytesIO()
    sqcodecs.compress(tree, packed)
    with pytest.raises(CorruptDataError):
        sqcodecs.decompress(packed.getvalue()[:-2], tmp_path / "out")
    with pytest.raises(CodecError, match="limit"):
        sqcodecs.decompress(packed.getvalue(), tmp_path / "out", max_size=len(NOISE) + 1000)
    assert os.listdir(tmp_path) == ["tree"]
