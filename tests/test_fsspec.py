import multiprocessing
import os
import pickle
import tomllib
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import fsspec
import pytest
from fsspec.tests import abstract

from squashfs_py import open_store
from squashfs_py.fsspec import SqFileSystem
from tests.cli.stores import prose
from tests.support import run


class Fixtures(abstract.AbstractFixtures):
    @pytest.fixture
    def fs(self, tmp_path_factory):
        fs = SqFileSystem(tmp_path_factory.mktemp("store"), profile="fast")
        with fs.batch():  # a save for each call would make these take minutes on a slow disk
            yield fs

    @pytest.fixture
    def fs_path(self):
        return "/"


class TestCopy(abstract.AbstractCopyTests, Fixtures):
    pass


class TestGet(abstract.AbstractGetTests, Fixtures):
    pass


class TestPut(abstract.AbstractPutTests, Fixtures):
    pass


class TestOpen(abstract.AbstractOpenTests, Fixtures):
    pass


class TestPipe(abstract.AbstractPipeTests, Fixtures):
    pass


@pytest.fixture
def fs(tmp_path):
    return SqFileSystem(tmp_path / "store")


def test_urls_by_the_declared_entry_point(tmp_path):
    project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
    fsspec.register_implementation("sq", project["entry-points"]["fsspec.specs"]["sq"], clobber=True)
    with fsspec.open(f"sq://a/b.txt.gz::{tmp_path}/store", "wt", compression="infer") as file:
        file.write("one\ntwo\n")
    (found,) = fsspec.open_files("sq://a/*.gz", "rt", compression="gzip", store=tmp_path / "store")
    with pickle.loads(pickle.dumps(found)) as file:
        assert list(file) == ["one\n", "two\n"]
    with pytest.raises(ValueError, match="name a store"):
        fsspec.open("sq://a/b.txt.gz")


def test_each_change_is_saved_and_others_changes_are_seen(fs, tmp_path):
    assert not fs.exists("file") and not (tmp_path / "store").exists()
    fs.pipe("file", b"first")
    with fs.open("file") as before:
        with open_store(tmp_path / "store", "w") as store:
            assert store.read_bytes("file") == b"first"
            store.write_bytes("file", b"second")
        assert (before.read(), fs.cat("file"), fs.cat_file("file", -3, -1)) == (b"first", b"second", b"on")
    with fs.open("file", "ab") as file:
        file.write(b"!")
    fs.mv("file", "new/name")
    assert fs.cat("new/*") == {"/new/name": b"second!"}
    with pytest.raises(OSError, match="itself"):
        fs.cp_file("new/name", "new/../new/name")
    run("sqstore", "check", tmp_path / "store")


def test_removing_a_link_spares_its_target(fs, tmp_path):
    with open_store(tmp_path / "store", "w") as store:
        store.mkdir("kept"), store.mkdir("gone")
        store.write_bytes("kept/file", b"kept")
        for link, target in {
            "gone/folder": "/kept",
            "gone/loop": ".",
            "gone/broken": "x",
            "link": "kept",
        }.items():
            store.symlink(target, link)
    assert fs.cat("link/file") == b"kept" and fs.isdir("link")
    fs.rm(["gone", "link"], recursive=True)
    assert fs.find("/") == ["/kept/file"]


def test_transactions(fs):
    fs.pipe("file", b"old")
    with pytest.raises(ZeroDivisionError), fs.transaction:
        fs.pipe("file", b"abandoned")
        raise ZeroDivisionError
    with fs.transaction:
        fs.pipe("file", b"new")
        assert fs.cat("file") == b"old"
    assert fs.ls("/", detail=False) == ["/file"] and fs.cat("file") == b"new"


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_several_processes_read_and_write_at_once(fs, tmp_path, start):
    files = {f"/in/{seed}": prose(seed, 30_000) for seed in range(12)}
    fs.pipe(files)
    assert fs.cat("/in/0") == files["/in/0"]  # so a forked child inherits an open store
    with ProcessPoolExecutor(3, multiprocessing.get_context(start)) as pool:
        writes = [pool.submit(fs.cp_file, name, f"/out{name}") for name in list(files)[:4]]
        assert list(pool.map(fs.cat_file, files)) == list(files.values())
        assert [write.result() for write in writes] == [None] * 4
    assert fs.cat("/out/in/*") == {f"/out{name}": files[name] for name in list(files)[:4]}
    run("sqstore", "check", tmp_path / "store")


@pytest.fixture
def linked(fs, tmp_path):
    fs.pipe({"d/a": b"a", "d/sub/b": b"b", "e/kept": b"kept"})
    with open_store(tmp_path / "store", "w") as store:
        for name, target in LINKS.items():
            store.symlink(target, f"d/{name}")
    return fs


LINKS = {"to_file": "a", "to_folder": "sub", "dangling": "nowhere"}


def assert_whole(fs, top):
    assert fs.cat([f"{top}/a", f"{top}/sub/b"]) == {f"/{top}/a": b"a", f"/{top}/sub/b": b"b"}
    assert {name: fs.info(f"{top}/{name}")["destination"] for name in LINKS} == LINKS


def test_moving_or_copying_onto_itself_changes_nothing(linked):
    before = linked.find("/", withdirs=True, detail=True)
    for target in "d", "/d", "d/", "sq://d", "./d", "e/../d", "/":
        linked.mv("d", target, recursive=True)
        with pytest.raises(OSError, match="onto itself"):
            linked.cp("d", target, recursive=True)
    for source, target in ("d/", "d"), ("d/*", "./d"), (["d/a"], "d"), (["d/a"], ["./d/a"]), ("d/a", "d/"):
        linked.mv(source, target, recursive=True)
    for source, target in ("d", "d/sub"), ("d/to_file", "d/a"), (["d/a", "e/kept"], ["e/kept", "d/a"]):
        with pytest.raises(OSError):
            linked.mv(source, target, recursive=True)
    assert linked.find("/", withdirs=True, detail=True) == before


@pytest.mark.parametrize(
    ("source", "target", "top"),
    [
        ("d", "e", "e/d"),
        ("d", "new", "new"),
        ("d/", "e", "e"),
        ("d/*", "e", "e"),
        ("d/**", "e", "e"),
        (["d"], "e", "e/d"),
        (["d"], ["e"], "e"),
    ],
)
def test_a_move_is_a_rename(linked, source, target, top):
    inode = linked.info("d/sub/b")["ino"]
    linked.mv(source, target, recursive=True)
    assert_whole(linked, top)
    assert linked.info(f"{top}/sub/b")["ino"] == inode
    assert linked.cat("e/kept") == b"kept" and not linked.exists("d/a")


def test_recursive_copies_keep_links(linked, tmp_path):
    for _ in range(2):
        linked.cp("d", "e", recursive=True)
        linked.get("d/", str(tmp_path / "out"), recursive=True)
    assert_whole(linked, "e/d")
    assert {name: os.readlink(tmp_path / "out" / name) for name in LINKS} == LINKS
    assert (tmp_path / "out/sub/b").read_bytes() == b"b"


def test_a_value_of_the_wrong_type_leaves_the_file(fs):
    fs.write_text("k", "old")
    for write, value in (fs.pipe, "text"), (fs.pipe_file, None), (fs.write_text, b"bytes"):
        with pytest.raises(TypeError):
            write("k", value)
    assert fs.cat("k") == b"old"
