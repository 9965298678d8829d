"""What callers hear of a failing disk. tests/tools/test_faults.py fails each call in turn."""

import errno
import os
from pathlib import Path

import pytest

from squashfs_py.errors import StoreError
from squashfs_py.host import space
from squashfs_py.host.backend import pack_name
from squashfs_py.host.disk import Disk, open_if_regular
from squashfs_py.host.pack_folder import PACKS
from squashfs_py.index.rows import ROOT, STRAY
from squashfs_py.store.writable import WritableStore
from tools.faults.disk import FailingDisk
from tools.powercut.events import Fault, Trigger
from tools.powercut.user import User
from tools.powercut.verify import require_sound


@pytest.fixture(autouse=True)
def small_reserve(monkeypatch):
    monkeypatch.setattr(space, "MAX_RESERVE", 256 << 10)


@pytest.fixture
def user(tmp_path):
    """With one file saved, and a change to it that is not."""
    user = User(tmp_path, disk=FailingDisk())
    user.mount()
    user.create("file")
    user.write("file", 0, b"saved")
    user.fsync()
    user.write("file", 0, b"newer")
    yield user
    user.abandon()


def fail(user, call, number, lasting=False):
    user.vfs.changes.store.disk.trigger = Trigger(Fault(0, number, lasting, call))


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EIO])
def test_after_a_failed_sync_nothing_is_acknowledged_or_accepted(user, number):
    fail(user, "sync", number)
    attempts = [
        user.fsync,
        user.fsync,
        lambda: user.vfs.flush(ROOT, user.vfs.writers.open(ROOT)),
        lambda: user.write("file", 0, b"x"),
    ]
    for attempt in (*attempts, lambda: user.remove("file"), lambda: user.create("other"), user.unmount):
        with pytest.raises(OSError) as caught:
            attempt()
        assert caught.value.errno == errno.EIO
    assert require_sound(user.path)["file"].content == b"saved"


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EIO])
def test_a_failed_write_is_reported_until_it_has_been_made_good(user, number):
    fail(user, "write", number, lasting=True)
    file = user.vfs.lookup(ROOT, b"file")[0]
    handle = user.vfs.writers.open(file)
    for attempt in user.fsync, lambda: user.vfs.flush(file, handle), user.fsync:
        with pytest.raises(OSError) as caught:
            attempt()
        assert caught.value.errno == number
    user.vfs.changes.store.disk.mend()
    user.fsync()
    user.vfs.flush(file, handle)
    user.abandon()
    assert require_sound(user.path)["file"].content == b"newer"


def test_failed_tries_leave_no_packs_and_no_gaps(user):
    store = user.vfs.changes.store
    before = store.packs.numbers()

    def write_headers_only(descriptor, data, offset):
        if offset:
            raise OSError(errno.ENOSPC, "No space")
        os.pwrite(descriptor, data, offset)

    store.disk.write = write_headers_only
    for _ in range(5):
        with pytest.raises(OSError, match="No space"):
            user.fsync()
    assert store.packs.numbers() == before
    del store.disk.write
    user.background("flush")
    user.abandon()
    with WritableStore(user.path) as reopened:
        assert STRAY not in dict(reopened.index.packs.items()).values()


def test_an_image_whose_checkpoint_does_not_fit_gives_its_room_back(tmp_path, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space")

    user = User(tmp_path)
    user.mount()
    user.create("file")
    user.fsync()
    store = user.vfs.changes.store
    before = store.packs.numbers()
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(store.index.database, "write", full)
        store.commit(image=True)
    assert store.packs.numbers() == before
    user.create("other")
    user.unmount()
    user.promise.require(require_sound(user.path))


def test_a_store_whose_numbers_have_run_out_is_not_written(tmp_path):
    path = str(tmp_path / "store")
    WritableStore(path, create=True).close()
    Path(path, PACKS, pack_name(1 << 26)).touch()
    with pytest.raises(StoreError, match="numbered too high"):
        WritableStore(path)


def test_a_file_whose_type_cannot_be_read_is_closed_again(monkeypatch):
    opened = []

    def fail(descriptor):
        opened.append(descriptor)
        raise OSError(errno.EIO, "no attributes")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="no attributes"):
        patch.setattr(os, "fstat", fail)
        open_if_regular(Disk(), __file__)
    with pytest.raises(OSError, match=os.strerror(errno.EBADF)):
        os.fstat(*opened)
