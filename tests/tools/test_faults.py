"""A seeded sample of tools/faults, and proof that it notices what it is there to notice."""

import sys

import pytest

from squashfs_py.errors import DamagedError
from squashfs_py.host.pack_folder import PackFolder
from squashfs_py.index.lock import StoreLock
from squashfs_py.index.sorted_map import SortedMap
from squashfs_py.store.ledger import Ledger
from squashfs_py.store.store import Store
from tools.faults.sweep import prepared
from tools.faults.workloads import WORKLOADS
from tools.powercut.promises import Broken
from tools.powercut.user import STORE

# These fail at every call in one way. The other ways, and the other workloads, get a sample.
IN_FULL = {
    **dict.fromkeys(("deleting", "closing", "patching", "copying"), "EIO until heard"),
    "every_job": "EIO once",
    "repairing_names": "EIO once",
}
SLOW = "merging", "sharing", "streaming", "archiving"
# Its calls would only repeat those in the other workloads.
WITHOUT_PARITY = "deleting", "closing", "patching", "copying", "merging", "freeing"


def run(sweep, failure, most=None):
    for position in sweep.positions(failure, most):
        sweep.run(failure, position)


@pytest.mark.parametrize("name", WORKLOADS)
def test_a_failing_disk_breaks_no_promise(name, request):
    if name in WITHOUT_PARITY:
        request.getfixturevalue("without_parity")
    with prepared(WORKLOADS[name], seed=1) as sweep:
        for failure in sweep.failures[:: 5 if name in SLOW else 1]:
            run(sweep, failure, None if failure == IN_FULL.get(name) else 1)
        if not sweep.counts["runs in which a caller heard of it"]:  # parity and the lineage fail in silence
            run(sweep, "EIO for good", 3)
    assert sweep.counts["runs in which a caller heard of it"]
    if name in IN_FULL:
        assert all(sweep.counts[f"first to fail: {call}"] for call in ("open", "read", "index read", "sync"))


@pytest.fixture(scope="module")
def deleting():
    with prepared(WORKLOADS["deleting"], seed=1) as sweep:
        yield sweep


def test_the_files_that_are_deleted_share_and_lean(deleting):
    with Store(str(deleting.start / STORE)) as store:
        heads = {path: inode.head for path, _, inode in store.tree.walk() if inode.head}
        headers = list(map(store.records.header, heads.values()))
    assert heads[b"base"] == heads[b"twin"]
    assert any(header.bases for header in headers) and any(header.dictionary for header in headers)


class TestTheHarnessNotices:
    def test_a_transaction_that_is_not_undone(self, deleting, monkeypatch):
        restore = SortedMap.restore

        def only_to_step_out(*arguments):
            if not isinstance(sys.exception(), Exception):
                restore(*arguments)

        monkeypatch.setattr(SortedMap, "restore", only_to_step_out)
        with pytest.raises(Broken, match="after a call that raised"):
            run(deleting, "EIO until heard")

    def test_a_failed_read_that_is_called_damage(self, monkeypatch):
        read = PackFolder.read

        def misread(*arguments):
            try:
                return read(*arguments)
            except OSError:
                raise DamagedError("unreadable") from None

        monkeypatch.setattr(PackFolder, "read", misread)
        with prepared(WORKLOADS["resuming"], seed=1) as sweep, pytest.raises(Broken, match="as damage"):
            run(sweep, "EIO on reads until heard")

    def test_references_that_leak_when_a_header_cannot_be_read(self, deleting, monkeypatch):
        read_context = Ledger._read_context

        def careless(*arguments):
            try:
                return read_context(*arguments)
            except OSError:
                return ()

        monkeypatch.setattr(Ledger, "_read_context", careless)
        with pytest.raises(Broken, match="leaks"):
            run(deleting, "EIO on reads until heard")

    def test_a_read_under_the_lock(self, deleting, monkeypatch):
        monkeypatch.setattr(StoreLock, "prefetch", lambda self, loads: None)
        monkeypatch.setattr(StoreLock, "fetch", lambda self, key, load: load())
        with pytest.raises(Broken, match="under the store's lock"):
            run(deleting, "EIO once", 1)
