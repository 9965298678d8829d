"""The key files: changing passwords, damage to them, and a stranger's."""

import errno
import os
import shutil
from itertools import combinations
from pathlib import Path

import pytest

from squashfs_py import PasswordError, StoreError, UnsupportedError, open_store
from squashfs_py.crypto import keyring, password
from squashfs_py.crypto.cipher import Cost
from squashfs_py.crypto.password import Password
from squashfs_py.host.disk import Disk
from squashfs_py.offline.jobs import run_job
from squashfs_py.offline.passwords import Passwords
from squashfs_py.offline.repair.run import repair
from squashfs_py.store.key_files import COPIES, KeyFiles
from tests.encryption.locked import FILES, checked, contents, make, on_disk, overwrite, repaired


def passwords(store, given="right", disk=None):
    return Passwords(str(store), Password(given), disk)


def test_a_change_touches_only_the_key_files_and_leaves_nothing_of_the_old(store):
    before, slot = on_disk(store), passwords(store).current
    with (store / "sq.key").open("rb") as blocks, (store / "sq.key.spare").open("rb") as more:
        passwords(store).change(Password("new"))
        assert not any(blocks.read() + more.read())
    after = on_disk(store)
    assert {path.name for path in before | after if before.get(path) != after.get(path)} == {"store", *COPIES}
    assert not any(content and slot.wrapped in content for _, content in after.values())
    assert contents(store, "new") == FILES
    with pytest.raises(PasswordError, match="wrong password"):
        open_store(store, password="right")


def test_a_backup_made_of_hard_links_keeps_its_key(store, tmp_path):
    backup = shutil.copytree(store, tmp_path / "backup", copy_function=os.link)
    passwords(store).change(Password("new"))
    assert contents(backup) == FILES


def test_adding_and_removing(store):
    second = passwords(store).add(Password("second"))
    assert contents(store, "second") == contents(store) == FILES
    with pytest.raises(StoreError, match=f"already, with the id {second.name}"):
        passwords(store).add(Password("second\n"))
    with pytest.raises(StoreError, match="no password has that id"):
        passwords(store).remove("")
    late = passwords(store, "second")
    assert passwords(store).remove(f" {second.name.upper()}") == second
    with pytest.raises(PasswordError, match="just been removed"):
        late.add(Password("a way back in"))
    with pytest.raises(StoreError, match="only password"):
        passwords(store).remove(None)
    assert len(passwords(store).slots) == 1


def test_a_full_keyring_can_still_change_one(store):
    for number in range(keyring.MAX_SLOTS - 1):
        passwords(store).add(Password(str(number)))
    with pytest.raises(StoreError, match="takes no more"):
        passwords(store).add(Password("one more"))
    passwords(store).change(Password("new"))
    assert contents(store, "new") == FILES


@pytest.mark.parametrize("stale", COPIES)
def test_an_older_copy_brings_no_password_back(store, stale):
    passwords(store).add(Password("leaked"))
    old = (store / stale).read_bytes()
    passwords(store, "leaked").remove(None)
    (store / stale).write_bytes(old)
    with pytest.raises(PasswordError, match="wrong password"):
        open_store(store, password="leaked")
    assert (report := checked(store)).sound and stale in report.notes[0]
    open_store(store, "w", password="right").close()
    assert (store / stale).read_bytes() != old and not checked(store).notes


@pytest.mark.parametrize(
    "lost", [*combinations([(name, at) for name in COPIES for at in (0, 4096)], 3)], ids=str
)
def test_any_three_of_the_four_sectors_may_go(store, lost):
    whole = (store / "sq.key").read_bytes()
    for name, offset in lost:
        overwrite(store / name, offset, b"\xff" * 100)
    assert contents(store) == FILES
    assert len(checked(store).problems) == 2
    assert repaired(store).complete
    assert [(store / name).read_bytes() for name in COPIES] == [whole, whole]


def test_so_may_a_file_and_a_sector_that_the_disk_refuses(store):
    class Rotten(Disk):
        def read(self, descriptor, offset, length):
            if offset == 0:
                raise OSError(errno.EIO, "bad sector")
            return super().read(descriptor, offset, length)

    (store / "sq.key").unlink()
    os.mkfifo(store / "sq.key")
    assert KeyFiles(str(store), Rotten()).unlock(Password("right"))


def test_a_disk_that_refuses_all_is_not_called_a_lost_key(store):
    class Gone(Disk):
        def read(self, descriptor, offset, length):
            raise OSError(errno.EIO, "no answer")

    with pytest.raises(OSError, match="no answer"):
        KeyFiles(str(store), Gone()).unlock(Password("right"))


def test_a_full_disk_leaves_the_old_password(store):
    class Full(Disk):
        def write(self, descriptor, data, offset):
            raise OSError(errno.ENOSPC, "full")

    with pytest.raises(OSError, match="full"):
        passwords(store, disk=Full()).change(Password("new"))
    assert contents(store) == FILES and not checked(store).notes


def test_a_change_that_counts_says_so_even_if_the_spare_cannot_follow(store):
    class Failing(Disk):
        def rename(self, source, target):
            if target.endswith("spare"):
                raise OSError(errno.EIO, "failed")
            super().rename(source, target)

    with pytest.raises(OSError, match="the change counts"):
        passwords(store, disk=Failing()).change(Password("new"))
    assert contents(store, "new") == FILES


def lose_both(store, other):
    for name in COPIES:
        (store / name).unlink()


def ruin_both(store, other):
    for name in COPIES:
        (store / name).write_bytes(b"rubbish")


def swap_one(store, other):
    shutil.copy(other / "sq.key", store)


def swap_both(store, other):
    for name in COPIES:
        shutil.copy(other / name, store)


@pytest.mark.parametrize(
    ("harm", "complaint"),
    [
        (lose_both, "key files are missing"),
        (ruin_both, "every copy of its key is damaged"),
        (swap_one, "different stores"),
        (swap_both, "nothing in it is sealed under the key"),
    ],
)
def test_without_its_own_key_a_repair_touches_nothing(store, tmp_path, harm, complaint):
    saved = (store / "sq.key").read_bytes()
    harm(store, make(tmp_path / "other", {"other": b"x"}))
    before = on_disk(store)
    with pytest.raises(PasswordError, match=complaint):
        repaired(store)
    with pytest.raises(StoreError):
        repair(str(store))
    with pytest.raises(StoreError):
        open_store(store, password="right")
    assert on_disk(store) == before
    (store / "sq.key").write_bytes(saved)
    (store / "sq.key.spare").unlink(missing_ok=True)
    assert contents(store) == FILES


def take_the_top_of(other, store):
    """As `cp other/* store/` does."""
    for file in filter(Path.is_file, other.iterdir()):
        shutil.copy(file, store)
    for file in store.glob("sq.id.*"):
        file.unlink()


@pytest.fixture
def older_store(tmp_path):
    """Its packs have higher numbers than those of a new one."""
    for _ in range(3):
        other = make(tmp_path / "other", {"other": os.urandom(9000)})
    run_job(str(other), "compact", {"purge": True}, password=Password("right"))
    return other


@pytest.mark.parametrize("own", ["right", None])
def test_another_stores_key_and_index_let_nobody_write(tmp_path, older_store, own):
    store = make(tmp_path / "store", FILES, own)
    take_the_top_of(older_store, store)
    before = on_disk(store / "packs")
    for attempt in repaired, lambda store: make(store, {}):
        with pytest.raises(PasswordError, match="nothing in it is sealed under the key"):
            attempt(store)
    assert on_disk(store / "packs") == before


def test_the_packs_of_a_store_that_another_was_copied_over_are_kept(store, older_store):
    packs = {pack: pack.read_bytes() for pack in store.glob("packs/*.pack")}
    take_the_top_of(older_store, store)
    shutil.copytree(older_store / "packs", store / "packs", dirs_exist_ok=True)
    make(store, {"more": b"1"})
    run_job(str(store), "compact", {}, password=Password("right"))
    assert {pack: pack.read_bytes() for pack in packs} == packs


def test_a_change_that_could_not_be_read_is_not_written(store):
    files = KeyFiles(str(store))
    files.write(files.read()._replace(generation=(1 << 63) - 1))
    with pytest.raises(StoreError, match="no more changes"):
        passwords(store).change(Password("new"))
    assert contents(store) == FILES


def test_nor_is_one_whose_key_came_out_wrong(store, monkeypatch):
    known, flips = passwords(store), [bytes(32)]
    with monkeypatch.context() as patch:
        patch.setattr(
            password, "stretch", lambda *given, real=password.stretch: flips.pop() if flips else real(*given)
        )
        with pytest.raises(StoreError, match="fails its test"):
            known.change(Password("new"))
    assert contents(store) == FILES


@pytest.mark.parametrize(
    "cost", [Cost((1 << 20) + 1, 1, 1), Cost(1 << 20, 17, 1), Cost(1024, 1, 17), Cost(128, 65, 16)], ids=str
)
def test_a_key_file_cannot_ask_for_any_amount_of_work(store, cost):
    ring = KeyFiles(str(store)).read()
    KeyFiles(str(store)).write(ring._replace(slots=(ring.slots[0]._replace(cost=cost),)))
    with pytest.raises(UnsupportedError, match="asks too much"):
        open_store(store, password="right")


def test_every_byte_of_a_slot_is_authenticated(store):
    ring = KeyFiles(str(store)).read()
    (slot,) = ring.slots
    for forged in (
        slot._replace(added=0),
        slot._replace(cost=Cost(16, 1, 1)),
        slot._replace(wrapped=bytes(48)),
    ):
        assert ring._replace(slots=(forged,)).find(Password("right"), "store") is None
    assert ring._replace(fingerprint=bytes(16)).find(Password("right"), "store") is None


def test_someone_elses_file_of_that_name_is_not_taken_for_a_scrap(tmp_path):
    (tmp_path / "sq.key").write_text("mine")
    with pytest.raises(StoreError, match="not a store"):
        open_store(tmp_path, "w", password="right")
    assert os.listdir(tmp_path) == ["sq.key"]
