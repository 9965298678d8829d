"""A full disk is an error that the caller hears of, and a full store can always be emptied."""

import errno
import os
import shutil
from random import Random

import pytest

from squashfs_py.index.rows import ROOT
from squashfs_py.store import layout
from squashfs_py.store.writable import WritableStore
from squashfs_py.vfs.filesystem import Vfs
from tests.support import assert_one_line, run, store_size, wait_until
from tools.powercut.user import CALLER, FILE
from tools.powercut.verify import require_sound

MB = 1 << 20
OLD = Random(0).randbytes(300_000)


def save(path, content):
    with open(path, "wb", buffering=0) as file:
        for start in range(0, len(content), 1 << 17):
            file.write(content[start : start + (1 << 17)])
        os.fsync(file.fileno())


def noise(megabytes, seed=1):
    return Random(seed).randbytes(megabytes * MB)


def refused(action, *arguments):
    with pytest.raises(OSError) as caught:
        action(*arguments)
    assert caught.value.errno == errno.ENOSPC


def fill(disk):
    """As another program would, to the last block."""
    with open(disk / "ballast", "ab", buffering=0) as ballast, pytest.raises(OSError, match="No space"):
        while True:
            ballast.write(bytes(MB))
    assert shutil.disk_usage(disk).free == 0


def assert_usable(mount, megabytes):
    save(mount / "again", content := noise(megabytes, seed=9))
    mount.restart()
    assert (mount / "again").read_bytes() == content
    assert (mount / "old").read_bytes() == OLD
    mount.stop()
    run("sqstore", "check", mount.store)


@pytest.fixture
def cramped(small_disk, new_mount):
    mount = new_mount(small_disk / "store").start()
    save(mount / "old", OLD)
    return mount


def test_writing_too_much_fails_and_rm_frees_the_room(cramped):
    content = noise(40)
    refused(save, cramped / "big", content)
    kept = (cramped / "big").read_bytes()
    assert len(kept) > 12 * MB
    assert content.startswith(kept)
    assert (cramped / "old").read_bytes() == OLD
    cramped.restart()
    assert (cramped / "big").read_bytes() == kept, "every write that was accepted is saved"
    (cramped / "big").unlink()
    assert shutil.disk_usage(cramped.path).free > 12 * MB
    assert_usable(cramped, 12)


def test_deleting_every_other_small_file_frees_room(cramped):
    """No pack is wholly dead, so the room comes only from moving what is alive."""
    random = Random(2)
    with pytest.raises(OSError, match="No space"):
        for number in range(1000):
            (cramped / f"f{number}").write_bytes(random.randbytes(100_000))
    for path in sorted(cramped.path.glob("f*"))[::2]:
        path.unlink()
    assert_usable(cramped, 6)


def test_small_patches_are_charged_for_their_whole_chunks(cramped):
    save(cramped / "big", content := bytearray(noise(13)))
    cramped.restart()
    with open(cramped / "big", "r+b", buffering=0) as file:
        for offset in range(100, len(content), MB):
            try:
                os.pwrite(file.fileno(), b"patch", offset)
                content[offset : offset + 5] = b"patch"
            except OSError as error:
                assert error.errno == errno.ENOSPC
        os.fsync(file.fileno())
    cramped.restart()
    assert (cramped / "big").read_bytes() == content


@pytest.mark.parametrize("greedy", [False, True], ids=["once", "whenever-it-can"])
def test_someone_else_fills_the_disk_while_it_is_mounted(small_disk, cramped, greedy):
    save(cramped / "big", noise(8))
    fill(small_disk)
    refused(save, cramped / "more", noise(8, seed=2))
    if greedy:
        run("sync", cramped.path)
        fill(small_disk)
    (cramped / "big").unlink()
    (cramped / "more").unlink(missing_ok=True)
    assert_usable(cramped, 3)


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_someone_else_fills_the_disk_while_it_is_not(small_disk, cramped, ending):
    save(cramped / "big", noise(10))
    getattr(cramped, ending)()
    fill(small_disk)
    assert run("sqstore", "cat", cramped.store, "old", text=False).stdout == OLD
    cramped.start()
    refused(save, cramped / "more", noise(8, seed=2))
    (cramped / "big").unlink()
    (cramped / "more").unlink(missing_ok=True)
    assert_usable(cramped, 4)


def test_the_room_of_a_deleted_file_returns_unasked(small_disk, cramped):
    save(cramped / "big", noise(10))
    fill(small_disk)
    (cramped / "big").unlink()
    wait_until(lambda: store_size(cramped.store) < MB)


def test_unmounting_finishes_a_store_that_takes_most_of_its_disk(cramped):
    save(cramped / "big", noise(12))
    assert run("sqmount", "-u", cramped.path).stderr == ""
    assert store_size(cramped.store) < 13 * MB


def test_unmounting_fails_while_it_cannot_save(cramped):
    cramped.restart()
    run("chattr", "+i", cramped.store / "packs")  # no pack can be made, whatever the reserve
    try:
        (cramped / "new").write_bytes(b"not saved yet")
        assert_one_line(run("sqmount", "-u", cramped.path, status=1), cramped.path, "could not save")
        assert (cramped / "new").read_bytes() == b"not saved yet"
    finally:
        run("chattr", "-i", cramped.store / "packs")
    cramped.stop()
    assert run("sqstore", "cat", cramped.store, "new").stdout == "not saved yet"


@pytest.mark.parametrize("settle", [False, True], ids=["drafts", "settled"])
def test_many_files_can_be_deleted_from_a_full_disk(small_disk, settle):
    path, random = str(small_disk / "store"), Random(1)
    names = [random.randbytes(12).hex().encode() for _ in range(6000)]
    vfs = Vfs(WritableStore(path, create=True))
    for count, name in enumerate(names):
        number, _ = vfs.changes.namespace.create(ROOT, name, FILE, CALLER)
        vfs.changes.writing.write(number, 0, random.randbytes(200))
        if count % 500 == 0:
            vfs.sync(ROOT)
    vfs.close(settle=settle)
    fill(small_disk)
    vfs = Vfs(WritableStore(path))
    for count, name in enumerate(names):
        vfs.changes.namespace.remove(ROOT, name, is_directory=False)
        if count % 2000 == 0:
            vfs.changes.upkeep.make_room()
    vfs.close()
    assert require_sound(path) == {}
    assert layout.size_on_disk(path) < 10_000


class TestSqpack:
    @pytest.fixture
    def source(self, tmp_path):
        (tmp_path / "source").mkdir()
        (tmp_path / "source" / "old").write_bytes(OLD)
        return tmp_path / "source"

    def add(self, source, prefix, count):
        for number in range(count):
            (source / f"{prefix}{number}").write_bytes(noise(1, seed=f"{prefix}{number}"))

    def packed(self, disk, source, count):
        self.add(source, "a", count)
        run("sqpack", source, disk / "store")
        return disk / "store"

    def clear(self, source, prefix):
        for path in source.glob(f"{prefix}*"):
            path.unlink()

    def assert_emptied(self, source, store):
        run("sqpack", source, store, "--delete")
        assert store_size(store) < MB
        assert run("sqstore", "cat", store, "old", text=False).stdout == OLD
        run("sqstore", "check", store)

    def test_a_source_that_does_not_fit(self, small_disk, source):
        store = self.packed(small_disk, source, 0)
        self.add(source, "a", 30)
        assert_one_line(run("sqpack", source, store, status=1), store, "full")
        run("sqstore", "check", store)
        self.clear(source, "a")
        self.assert_emptied(source, store)

    def test_solid_groups_that_do_not_fit(self, small_disk, source):
        files = {f"a{seed}": Random(seed).randbytes(50_000).hex().encode() for seed in range(40)}
        store = self.packed(small_disk, source, 0)
        for name, content in files.items():
            (source / name).write_bytes(content)
        (small_disk / "ballast").write_bytes(bytes(shutil.disk_usage(small_disk).free - 3 * MB // 2))
        assert_one_line(run("sqpack", source, store, "--profile", "small", status=1), store, "full")
        run("sqstore", "check", store)
        (small_disk / "ballast").unlink()
        run("sqpack", source, store, "--profile", "small")
        fill(small_disk)
        for name in [*files][1:]:
            (source / name).unlink()
        run("sqpack", source, store, "--delete")
        run("sqstore", "compact", store, status=None)  # it may lack the room to dissolve the group
        assert run("sqstore", "cat", store, "a0", text=False).stdout == files["a0"]
        assert (
            store_size(store) < MB or b"full" in run("sqstore", "compact", store, status=1, text=False).stderr
        )
        self.clear(source, "a")
        self.assert_emptied(source, store)

    def test_a_disk_that_someone_else_filled(self, small_disk, source):
        store = self.packed(small_disk, source, 10)
        fill(small_disk)
        self.clear(source, "a")
        self.assert_emptied(source, store)

    def test_an_update_that_fits_only_once_the_old_files_are_gone(self, small_disk, source):
        store = self.packed(small_disk, source, 12)
        self.clear(source, "a")
        self.add(source, "b", 12)
        run("sqpack", source, store, "--delete", status=None)
        run("sqpack", source, store, "--delete")
        assert run("sqstore", "cat", store, "b11", text=False).stdout == (source / "b11").read_bytes()


def test_nothing_takes_the_room_that_deleting_a_snapshot_needs(small_disk, tmp_path):
    store, tree = small_disk / "store", tmp_path / "tree"
    tree.mkdir()
    save(tree / "big", noise(4))
    run("sqpack", tree, store, "--profile", "fast", "--snapshot", "old")
    (tree / "big").unlink()
    run("sqpack", tree, store, "--delete")
    for words in ("create", store), ("restore", store, "old"):
        fill(small_disk)
        assert_one_line(run("sqstore", "snapshot", *words, status=1), store, "the disk is full", "prune")
    fill(small_disk)
    run("sqstore", "snapshot", "delete", store, "old")
    assert store_size(store) < MB
    run("sqstore", "check", store)


def test_a_mount_deletes_a_snapshot_on_a_full_disk(small_disk, new_mount):
    mount = new_mount(small_disk / "store").start()
    (mount / "old").write_bytes(os.urandom(6 << 20))
    run("sqstore", "snapshot", "create", mount.path, "holder")
    (mount / "old").unlink()
    with pytest.raises(OSError, match="No space"):
        (mount / "filler").write_bytes(os.urandom(20 << 20))
    assert "No space" in run("sqstore", "status", mount.path).stdout
    run("sqstore", "snapshot", "delete", mount.path, "holder")
    (mount / "new").write_bytes(os.urandom(4 << 20))
    mount.stop()
    run("sqstore", "check", mount.store)
