"""What must be refused is refused at once, clearly, and without harm."""

import errno
import os
import sqlite3
from contextlib import closing

import pytest

from squashfs_py.host.mount_table import mount_at
from squashfs_py.store.format.header import pack_header
from squashfs_py.store.format.packs import seed_for
from squashfs_py.store.store import Store
from tests.support import assert_one_line, describe_tree, run


@pytest.fixture
def source(tmp_path):
    (tmp_path / "source/folder").mkdir(parents=True)
    (tmp_path / "source/folder/first").write_text("the first file\n" * 100)
    (tmp_path / "source/second").write_text("0123456789" * 100)
    return tmp_path / "source"


@pytest.fixture
def packed(source, new_mount):
    mount = new_mount()
    run("sqpack", source, mount.store)
    return mount


def refuse_mount(store, point, driver):
    try:
        return run("sqmount", store, point, "--driver", driver, status=1, timeout=20)
    finally:
        if mount_at(os.path.realpath(point)):
            run("fusermount3", "-uz", os.path.realpath(point))


def files_of(store):
    return {path: path.read_bytes() for path in store.rglob("*") if path.is_file() and path.name != "lock"}


@pytest.mark.parametrize("harm", ["zeroed", "deleted"])
def test_a_damaged_index_is_refused_and_repaired(packed, harm):
    packed.start("parity=0")
    (packed / "third").write_text("through the mount")
    before = describe_tree(packed.path)
    packed.stop()
    if harm == "deleted":
        (packed.store / "index.db").unlink()
    else:
        with open(packed.store / "index.db", "r+b") as index:
            index.write(bytes(4096))
    damaged = files_of(packed.store)
    assert_one_line(refuse_mount(packed.store, packed.path, packed.driver), packed.store, "sqstore repair")
    assert files_of(packed.store) == damaged
    run("sqstore", "repair", packed.store)
    assert describe_tree(packed.start().path) == before


def test_a_second_writer_is_told_of_the_first(mount, source, tmp_path):
    (tmp_path / "other").mkdir()
    second_mount = refuse_mount(mount.store, tmp_path / "other", mount.driver)
    for done in second_mount, run("sqpack", source, mount.store, status=1):
        assert_one_line(done, mount.store, mount.path, mount.daemon.pid)
    assert os.listdir(mount.path) == []
    mount.kill()
    run("sqpack", source, mount.store)
    assert (mount.start() / "second").exists()


def test_a_format_from_the_future(packed, source):
    with closing(sqlite3.connect(packed.store / "index.db")) as index:
        index.execute("PRAGMA user_version = 99")
    before = files_of(packed.store)
    for done in (
        refuse_mount(packed.store, packed.path, packed.driver),
        run("sqpack", source, packed.store, status=1),
        run("sqstore", "ls", packed.store, status=1),
        run("sqstore", "repair", packed.store, status=1),
    ):
        assert_one_line(done, packed.store, "99", "upgrade")
    assert files_of(packed.store) == before


def test_a_codec_from_the_future(packed, source):
    with Store(str(packed.store)) as store:
        record_id = store.tree.resolve(b"second").inode.head
        place, header = store.records.place(record_id), store.records.header(record_id)
        path = store.backend.path(place.pack)
    with open(path, "r+b") as pack:
        pack.seek(place.offset)
        pack.write(pack_header(header._replace(codec=200), seed_for(place.pack, place.offset, 0)))
    before = files_of(packed.store)
    done = run("sqstore", "cat", packed.store, "second", status=None)
    assert done.returncode in (1, 3)
    assert not done.stdout
    assert_one_line(done, "200", "upgrade")
    packed.start()
    with pytest.raises(OSError) as caught:
        (packed / "second").read_bytes()
    assert caught.value.errno == errno.EIO
    assert (packed / "folder/first").read_bytes() == (source / "folder/first").read_bytes()
    packed.stop()
    assert "200" in packed.log.read_text()
    assert files_of(packed.store) == before


@pytest.mark.parametrize("through_link", [False, True], ids=["directly", "through-a-link"])
@pytest.mark.parametrize("inner", ["store", "point"])
def test_mounting_over_itself(driver, tmp_path, inner, through_link):
    outer = tmp_path / "outer"
    (outer / "inner").mkdir(parents=True)
    (tmp_path / "link").symlink_to(outer)
    inside = (tmp_path / "link" if through_link else outer) / "inner"
    store, point = (inside, outer) if inner == "store" else (outer, inside)
    assert_one_line(refuse_mount(store, point, driver), "inside")
    assert [path.name for path in outer.rglob("*")] == ["inner"]
