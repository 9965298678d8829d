"""Parity that cannot be read or written stops nothing else."""

import errno
import os

import pytest

from squashfs_py import open_store
from squashfs_py.errors import UnsupportedError
from squashfs_py.host.disk import Disk
from squashfs_py.host.parity import code
from squashfs_py.offline.check.run import check
from squashfs_py.offline.repair.run import repair
from squashfs_py.store.reclaim.compaction import compact
from squashfs_py.store.reclaim.plan import COMPLETE
from squashfs_py.store.writable import WritableStore
from tests.offline.damaging import Writer
from tests.parity.stores import largest_pack, read_files, sidecar


@pytest.mark.parametrize("of_index", [True, False])
def test_a_folder_in_a_sidecars_place(store, files, of_index):
    pack = largest_pack(store)
    (path := sidecar(store / "index.db" if of_index else pack)).unlink()
    path.mkdir()
    assert not repair(str(store), jobs=1).has_losses
    with open_store(store, "w") as opened:
        opened.remove("noise")
        opened.remove("edited")
    with WritableStore(str(store)) as writer:
        compact(writer, COMPLETE)
        writer.commit(checkpoint=True)
    assert not pack.exists() and read_files(store).keys() == files.keys() - {"noise", "edited"}


@pytest.mark.parametrize("number", [errno.EIO, errno.EUCLEAN, errno.EPERM])
def test_sidecars_that_cannot_be_opened(tmp_path, number):
    class Failing(Disk):
        def open(self, path):
            if path.endswith(".parity"):
                raise OSError(number, os.strerror(number))
            return super().open(path)

    with Writer(store := tmp_path / "store", parity=1) as writer:
        writer.create("a", b"a")
        writer.commit()
        writer.store.protection.run()
        assert read_files(store, Failing()) == {"a": b"a"}


def test_one_sidecar_that_cannot_be_written_leaves_the_other_files_theirs(store):
    (blocked := min(store.glob("packs/*.parity"))).unlink()
    blocked.mkdir()
    with Writer(store) as writer:
        writer.create("a", b"a")
        writer.commit(checkpoint=True)
        with pytest.raises(IsADirectoryError):
            writer.store.protection.run()
        assert sidecar(store / "index.db").is_file() and sidecar(max(store.glob("packs/*.pack"))).is_file()


def test_a_repair_needs_no_new_parity(store, files, monkeypatch):
    def missing(*_):
        raise UnsupportedError("parity needs the package pyeclib")

    monkeypatch.setattr(code, "encode", missing)
    report = repair(str(store), jobs=1)
    assert report.complete and report.after.unprotected_bytes and read_files(store) == files


def test_check_tells_that_the_index_has_no_parity(store):
    sidecar(index := store / "index.db").unlink()
    report = check(str(store), jobs=1)
    assert report.unprotected_bytes == index.stat().st_size and "sqstore protect" in report.notes[0]
