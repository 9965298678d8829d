"""Today's code reads, extends and repairs the frozen samples."""

import stat

import pytest

from sqcodecs import decompress
from squashfs_py.index.rows import ROOT
from squashfs_py.offline.check.run import check
from squashfs_py.offline.repair.run import repair
from squashfs_py.store.writable import WritableStore
from squashfs_py.vfs.base import Caller
from squashfs_py.vfs.filesystem import Vfs
from tests.frozen.samples import (
    FROZEN,
    ORDINARY_STORES,
    STORES,
    V1,
    assert_folder_holds,
    assert_snapshots_hold,
    copy_of,
    expected,
    read_by_product,
)
from tests.support import run
from tools.samples import content
from tools.samples.expected import digest, load, stretches


def assert_sound(path):
    report = check(str(path))
    assert report.sound, vars(report)


def below_the_root(lines, leaving_out):
    return [line for line in lines if line["names"][0].partition("/")[0] not in ("", leaving_out)]


@pytest.mark.parametrize("name", STORES)
def test_a_store_reads_whole_and_is_sound(name, tmp_path):
    path = copy_of(name, tmp_path)
    assert read_by_product(path) == expected(name)
    assert_snapshots_hold(path, name)
    run("sqstore", "check", path)


@pytest.mark.parametrize("name", ORDINARY_STORES)
def test_a_store_mounts(name, new_mount, tmp_path):
    mount = new_mount(copy_of(name, tmp_path)).start()
    lines = expected(name)
    for line in (
        lines if mount.driver == "fusepy" else ()
    ):  # which hides the access lists that it cannot enforce
        line["xattrs"] = {key: value for key, value in line["xattrs"].items() if "posix_acl" not in key}
    assert_folder_holds(mount.path, lines)


@pytest.mark.parametrize("name", STORES)
def test_a_store_can_be_written_to(name, tmp_path):
    path = copy_of(name, tmp_path)
    data = content.letter(0) + b"and a postscript"
    vfs = Vfs(WritableStore(str(path)))
    number, _ = vfs.changes.namespace.create(ROOT, b"added", stat.S_IFREG | 0o644, Caller(0, 0))
    vfs.changes.writing.write(number, 0, data)
    vfs.close(settle=True)
    lines = read_by_product(path)
    assert below_the_root(lines, "added") == below_the_root(expected(name), "")
    assert [line["data"] for line in lines if line["names"] == ["added"]] == [stretches([(0, data)])]
    assert_snapshots_hold(path, name)
    assert_sound(path)


@pytest.mark.parametrize("name", STORES)
def test_a_store_is_rebuilt_from_its_packs(name, tmp_path):
    path = copy_of(name, tmp_path)
    (path / "index.db").unlink()
    assert repair(str(path)).gone == []
    lines = read_by_product(path)
    if name.endswith("crashed"):  # what is left of its torn commit may be found
        assert below_the_root(lines, "lost+found") == below_the_root(expected(name), "")
    else:
        assert lines == expected(name)
    assert_snapshots_hold(path, name)
    assert_sound(path)


@pytest.mark.parametrize(
    "listing", sorted(FROZEN.glob("*/expected/sq.jsonl")), ids=lambda path: path.parts[-3]
)
def test_sq_files_decompress(listing):
    folder = listing.parent.parent / "sq"
    lines = load(listing)
    assert {line["file"] for line in lines} == {path.name for path in folder.iterdir()} - {"archive.sq"}
    for line in lines:
        data = decompress((folder / line["file"]).read_bytes())
        assert (len(data), digest(data)) == (line["size"], line["sha256"]), line["file"]


def test_sqz_restores_a_file_under_its_name(tmp_path):
    (tmp_path / "x.sq").write_bytes((V1 / "sq/two-blocks.sq").read_bytes())
    run("sqz", "decompress", tmp_path / "x.sq")
    (line,) = (line for line in load(V1 / "expected/sq.jsonl") if line["file"] == "two-blocks.sq")
    assert digest((tmp_path / "caf\xe9 \udcff.txt").read_bytes()) == line["sha256"]


def test_sqz_restores_the_archive(tmp_path):
    run("sqz", "decompress", V1 / "sq/archive.sq", "-o", tmp_path / "out")
    assert_folder_holds(tmp_path / "out", expected("v1/sq/archive.sq"))
