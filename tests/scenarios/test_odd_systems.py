"""Long paths, and a Python that was built without some of its parts."""

import os
import sys

import pytest

from squashfs_py import StoreError, open_store
from squashfs_py.index import long_paths
from tests.offline.packing import contents
from tests.support import assert_one_line, run

LONGEST = 4068


def path_of(length, top):
    """In bytes. Its parent exists."""
    path = top
    while (missing := length - len(os.fsencode(path))) > 250:
        path /= "é" * 100
    path.mkdir(parents=True, exist_ok=True)
    return path / ("s" * (missing - 1))


@pytest.fixture
def source(tmp_path):
    (tmp_path / "source").mkdir()
    (tmp_path / "source/file").write_text("packed " * 99)
    return tmp_path / "source"


def test_every_command_takes_the_longest_path(tmp_path, source):
    store = path_of(LONGEST, tmp_path)
    run("sqpack", source, store)
    (store / "index.db").unlink()
    for verb in "repair", "recompress --profile=fast", "compact", "stats", "check", "ls":
        run("sqstore", *verb.split(), store)
    run("sqstore", "extract", store, tmp_path / "out")
    assert (
        (tmp_path / "out/file").read_text() == run("sqstore", "cat", store, "file").stdout == "packed " * 99
    )


def test_a_mount_takes_it_too(tmp_path, new_mount):
    mount = new_mount(path_of(LONGEST, tmp_path), path_of(3000, tmp_path)).start()
    (mount / "file").write_text("written")
    mount.stop()
    assert contents(mount.store) == {"file": b"written"}


@pytest.mark.parametrize("length", range(489, 521, 3))
def test_the_lengths_around_the_limit_of_sqlite(tmp_path, length):
    store = path_of(length, tmp_path)
    store.mkdir()
    (tmp_path / "link").symlink_to(store)
    with open_store(tmp_path / "link", "w") as opened:
        opened.write_bytes("file", b"written")
    assert contents(store) == {"file": b"written"}


def test_a_store_moves_to_a_long_path_while_it_is_open(tmp_path):
    with open_store(tmp_path / "store", "w") as opened:
        moved = (tmp_path / "store").rename(path_of(900, tmp_path))
        opened.write_bytes("file", b"written")
    assert contents(moved) == {"file": b"written"}


def test_a_path_that_is_too_long_is_named_as_the_cause(tmp_path, source, monkeypatch):
    store = path_of(LONGEST + 1, tmp_path)
    assert_one_line(run("sqpack", source, store, status=1), "too long", LONGEST)
    assert not store.exists()
    monkeypatch.setattr(long_paths, "VERBATIM_VFS", None)
    with pytest.raises(StoreError, match="too long for SQLite"):
        open_store(path_of(600, tmp_path), "w")


WITHOUT = """
import sys
from importlib import import_module

class Missing:
    def find_spec(self, name, *_):
        if name.rpartition(".")[2] == part:
            raise ModuleNotFoundError(name=part)

_, part, module, *words = sys.argv
sys.meta_path.insert(0, Missing())
sys.exit(import_module(module).main(words))
"""


@pytest.mark.parametrize(("part", "package"), [("_zstd", "libzstd-dev"), ("_sqlite3", "libsqlite3-dev")])
def test_a_python_that_lacks_a_part_says_which(tmp_path, source, part, package):
    run("sqpack", source, tmp_path / "store")

    def files():
        return {path: path.read_bytes() for path in tmp_path.rglob("*.*")}

    before = files()
    lines = [
        f"squashfs_py.cli.{line}" for line in ("sqpack source new", "sqmount new mnt", "sqstore repair store")
    ]
    for line in lines + ["sqcodecs.cli compress source/file"] * (part == "_zstd"):
        done = run(sys.executable, "-c", WITHOUT, part, *line.split(), cwd=tmp_path, status=1)
        assert_one_line(done, part, package)
    assert files() == before
