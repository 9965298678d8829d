"""ENOSPC and EIO at each call to `Disk`. tests/tools/test_powercut.py does the same to SQLite's writes."""

import errno
import itertools
import os
from pathlib import Path
from random import Random

import pytest

from squashfs_py.errors import StoreError
from squashfs_py.host import space
from squashfs_py.host.backend import pack_name
from squashfs_py.host.disk import Disk
from squashfs_py.host.pack_folder import PACKS
from squashfs_py.index.rows import ROOT, STRAY
from squashfs_py.store.writable import WritableStore
from tools.powercut.events import Fault, Trigger
from tools.powercut.recorder import scratch_folder
from tools.powercut.user import User
from tools.powercut.verify import require_sound
from tools.powercut.workloads import every_job, packing, recompressing


class FailingDisk(Disk):
    """A failed write gets halfway. A failed sync loses what it was to cover, and the next one succeeds."""

    def __init__(self, fault=None):
        self.trigger = Trigger(fault)
        self.fired = False
        self._unsynced = {}

    def mend(self):
        self.fired |= self.trigger.fired
        self.trigger = Trigger()

    def create(self, path):
        self.trigger.pull("create")
        descriptor = super().create(path)
        self._unsynced[descriptor] = []
        return descriptor

    def write(self, descriptor, data, offset):
        super().write(descriptor, data[: len(data) // 2], offset)
        self.trigger.pull("write")
        super().write(descriptor, data, offset)
        self._unsynced[descriptor].append((offset, len(data)))

    def sync(self, descriptor):
        writes, self._unsynced[descriptor] = self._unsynced.get(descriptor, []), []
        try:
            self.trigger.pull("sync")
        except OSError:
            for offset, length in writes:
                os.pwrite(descriptor, bytes(length), offset)
            raise

    def truncate(self, descriptor, size):
        self.trigger.pull("truncate")
        super().truncate(descriptor, size)

    def sync_folder(self, path):
        self.trigger.pull("folder")

    def rename(self, source, target):
        self.trigger.pull("rename")
        super().rename(source, target)

    def remove(self, path):
        self.trigger.pull("remove")
        super().remove(path)


@pytest.fixture(autouse=True)
def small_reserve(monkeypatch):
    monkeypatch.setattr(space, "MAX_RESERVE", 256 << 10)


@pytest.mark.parametrize(
    ("workload", "number", "lasting"),
    [
        (every_job, errno.EIO, True),
        *[(workload, errno.ENOSPC, True) for workload in (every_job, packing, recompressing)],
        *[(workload, errno.EIO, False) for workload in (every_job, packing, recompressing)],
    ],
)
def test_each_call_may_fail(workload, number, lasting):
    """Either the caller hears of it, or all that was acknowledged is there regardless."""
    heard = []
    for position in itertools.count():
        disk = FailingDisk(Fault(position, number, lasting))
        with scratch_folder() as folder:
            user = User(Path(folder), disk=disk, mend=disk.mend)
            workload(user, Random(1))
            disk.mend()
            if not disk.fired:
                break
            user.mount()
            user.unmount()
            user.promise.require(require_sound(user.path))
        heard += user.heard
    assert len(heard) > 10
    assert {error.errno for error in heard} <= {number, errno.EIO}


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
