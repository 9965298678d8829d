import multiprocessing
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
