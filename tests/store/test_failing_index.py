"""SQLite calls a read that failed with EIO corruption. One that passes must not count as that."""

import errno
from contextlib import closing

import pytest

from squashfs_py.errors import DamagedError, DamagedIndexError
from squashfs_py.index.database import Database
from tests.offline.damaging import Writer
from tools.faults.disk import FailingDisk, under_sqlite
from tools.powercut.events import Fault


def use(path):
    with closing(Database(path)) as database:
        database.write(iter([(1, b"run")]), iter([2]))
        database.verify()
        return database.numbers(), database.read(1)


@pytest.fixture
def path(tmp_path):
    with closing(Database.create(str(tmp_path / "index.db"))) as database:
        database.write([(2, b"old")], ())
    return str(tmp_path / "index.db")


@pytest.mark.parametrize("position", range(7))
def test_a_read_that_fails_once_is_no_damage(path, position):
    disk = FailingDisk(Fault(position, errno.EIO), {"index read"})
    with under_sqlite(disk):
        assert use(path) == ({1}, b"run")
    assert disk.failed


def test_real_damage_is_still_called_that(path):
    with open(path, "r+b") as file:
        file.write(bytes(100))
    with pytest.raises(DamagedError):
        use(path)


@pytest.mark.parametrize(("part", "call"), [("records", "place"), ("tree", "next_chunks")])
def test_a_draft_stays_due_while_the_index_cannot_be_read(tmp_path, monkeypatch, part, call):
    def unreadable(*arguments):
        raise DamagedIndexError("index.db is damaged")

    with Writer(tmp_path / "store") as writer:
        number = writer.create("file", b"a draft")
        writer.commit()
        with monkeypatch.context() as patch:
            patch.setattr(getattr(writer.store, part), call, unreadable)
            writer.vfs.changes.upkeep.settle_all()
        assert writer.store.index.unsettled.get(number)
