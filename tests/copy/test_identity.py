"""Which stores a copy may replace, and copies that were mixed by other means."""

import shutil
import zlib
from contextlib import closing
from random import Random

import pytest

from squashfs_py.errors import BusyError, DamagedError, StoreError
from squashfs_py.offline.check.run import check
from squashfs_py.offline.copy.folder import FolderDestination
from squashfs_py.offline.repair.run import repair
from squashfs_py.store import snapshots
from squashfs_py.store.format import lineage
from squashfs_py.store.store import Store
from squashfs_py.store.writable import WritableStore
from tests.copy.pair import (
    as_first_release,
    assert_copies,
    assert_refused,
    assert_sound,
    cloned,
    copied,
    on_disk,
    put,
    tree_of,
    without_lineage,
)
from tests.frozen.samples import copy_of
from tests.offline.damaging import Writer, flip, pack_path, record_of
from tests.offline.packing import packed, prose, write_files
from tests.parity.stores import SECTOR, BadSectors
from tools import read_store

OTHER, CHANGED, NEWER = "is another store", "has changes that are not in", "is newer than, or has parted"


@pytest.fixture(params=["today", "released"])
def write(request):
    return put if request.param == "today" else as_first_release


def test_another_store_is_refused(source, target, tmp_path, write):
    write(source, a=b"ours", b=b"more", c=b"and more")
    assert_refused(source, write(target, a=b"theirs"), OTHER)
    copied(target, tmp_path / "its copy")
    assert_refused(source, tmp_path / "its copy", OTHER)
    assert_refused(source, write(tmp_path / "empty"), OTHER)


def test_stores_that_were_packed_from_one_tree_are_the_same_until_they_part(source, target, tmp_path):
    tree = write_files(tmp_path / "tree", {"a": b"a"})
    packed(tree, source)
    packed(tree, target)
    assert not assert_copies(source, target).changed
    assert_refused(put(source, b=b"b"), put(target, c=b"c"), CHANGED)


def test_so_is_what_is_no_store(source, target):
    put(source, a=b"a")
    assert_refused(source, write_files(target, {"mine": b"!"}), "neither empty nor a store")
    assert_refused(source, source, "is the store itself")
    with pytest.raises(StoreError, match="neither empty nor a store"):
        copied(source, target / "mine")
    assert [path.name for path in target.iterdir()] == ["mine"]


def test_a_source_that_does_not_open_makes_no_folder(source, target):
    with pytest.raises(StoreError, match="no such store"):
        copied(source, target)
    assert not target.exists()


@pytest.mark.parametrize("change", [{"own": b"own"}, {"a": None}, {"a": b"A"}])
def test_changes_of_its_own_are_refused(source, target, write, change):
    copied(write(source, a=b"a"), target)
    write(target, **change)
    assert_refused(source, target, CHANGED)
    assert_refused(write(source, b=b"b"), target, CHANGED)


def test_a_snapshot_is_such_a_change(source, target):
    copied(put(source, a=b"a"), target)
    with WritableStore(str(target)) as store:
        snapshots.take(store, "mine")
        store.finish()
    assert_refused(source, target, CHANGED)


def test_so_is_other_content_that_was_packed_under_the_same_times(source, target, tmp_path):
    packed(write_files(tmp_path / "tree", {"a": b"one"}), source, epoch=0)
    copied(source, target)
    packed(write_files(tmp_path / "tree", {"a": b"two"}), target, epoch=0)
    assert_refused(source, target, CHANGED)


def test_settling_and_repairing_are_not(source, target, write):
    copied(write(source, a=prose(1, 9000), settle=False), target)
    assert repair(str(write(target))).complete
    assert_copies(write(source, b=b"b"), target)


def test_a_source_may_change_entirely(source, target, write):
    copied(write(source, a=b"a"), target)
    assert_copies(write(source, a=None, b=b"b"), target)
    assert_copies(put(source, b=None, c=b"c"), target)


def test_an_empty_store_is_the_start_of_its_history(source, target):
    WritableStore(str(source), create=True).close()
    assert_copies(source, target)
    assert_copies(put(source, a=b"a"), target)


def test_a_released_store_may_be_moved_and_then_written(tmp_path, source, target):
    copied(copy_of("v1/stores/tree", tmp_path), target)
    put((tmp_path / "store").rename(source), new=b"new")
    assert assert_copies(source, target).records == 1


def test_an_older_source_is_refused(source, target, tmp_path, write):
    older = cloned(write(source, a=b"a"), tmp_path / "older")
    copied(write(source, b=b"b"), target)
    assert_refused(older, target, NEWER)
    assert_refused(write(write(older, c=b"c", d=b"d"), e=b"e"), target, f"{NEWER}|{OTHER}")


@pytest.mark.parametrize(("duplicate", "change"), [(copied, {"a": None}), (cloned, {"own": b"own"})])
def test_two_copies_that_the_first_release_has_written_have_parted(
    source, target, tmp_path, duplicate, change
):
    twin = tmp_path / "twin"
    put(source, a=b"a")
    for each in target, twin:
        duplicate(source, each)
    as_first_release(as_first_release(twin, b=b"b"), c=b"c")
    assert_refused(twin, as_first_release(target, **change), CHANGED)


def test_a_backup_does_not_replace_the_store_that_has_moved_on(source, target, write):
    copied(write(source, a=b"a"), target)
    assert_refused(target, write(source, b=b"b"), f"{CHANGED}|{OTHER}")


def test_two_moments_of_one_writer_have_an_order(source, target, tmp_path):
    with Writer(source) as writer:
        for name, place in ("a", target), ("b", tmp_path / "later"):
            writer.create(name, b"x")
            writer.commit()
            copied(source, place)
    assert_refused(target, tmp_path / "later", NEWER)
    assert_copies(tmp_path / "later", target)


def test_work_can_move_to_the_copy_and_back(source, target):
    copied(put(source, a=prose(1, 9000), settle=False), target)
    put(source)  # which settles it, under ids that the copy now gives to others
    for turn in range(3):
        assert_copies(put(target, **{f"there{turn}": prose(turn + 2, 9000)}), source)
        assert_copies(put(source, **{f"here{turn}": b"here"}), target)


def test_a_restored_store_goes_on_with_its_backup(source, target):
    copied(put(source, a=b"a"), target)
    shutil.rmtree(source)
    copied(target, source)
    assert assert_copies(put(source, b=b"b"), target).records == 1


def test_a_copy_that_is_older_than_the_lineage_remembers(source, target, monkeypatch):
    monkeypatch.setattr(lineage, "MAX_STEPS", 4)
    copied(put(source, a=b"a"), target)
    for turn in range(6):
        put(source, b=b"%d" % turn)
    assert_copies(source, target)


def test_one_writer_at_a_time(source, target):
    put(source, a=b"a")
    with closing(FolderDestination(str(target))), pytest.raises(BusyError, match="sqstore copy"):
        copied(source, target)
    copied(source, target)
    with WritableStore(str(target)), pytest.raises(BusyError):
        copied(source, target)


@pytest.mark.parametrize("turns", [(1, 1), (1, 3), (3, 1)])
@pytest.mark.parametrize("duplicate", [cloned, copied])
def test_mixed_copies_are_recognised_and_named(source, target, turns, duplicate):
    duplicate(put(source, a=b"a"), target)
    for store, count in zip((source, target), turns, strict=True):
        for turn in range(count):
            put(store, **{f"{store.name}{turn}": store.name.encode()})
    cloned(source, target)
    for opening in Store, WritableStore, lambda path: copied(path, f"{path}.copy"):
        with pytest.raises(DamagedError, match="mix of two copies"):
            opening(str(target))
    with pytest.raises(read_store.Unreadable, match="mix of two copies"):
        read_store.Store(target)
    try:
        assert "mix of two copies" in check(str(target)).problems[0]
    except DamagedError as error:
        assert "mix of two copies" in str(error)
    assert "mix of two copies" in repair(str(target)).lost_history[-1]
    assert tree_of(put(target, b=b"b"))["a"].content == b"a" and len(list(target.glob("sq.id.*"))) == 1


def test_a_store_that_is_laid_over_its_earlier_self_is_no_mix(source, target):
    for turn in range(3):
        cloned(put(source, **{f"f{turn}": b"x"}), target)
    assert_sound(target)
    assert len(list(put(target, own=b"own").glob("sq.id.*"))) == 1


def test_a_damaged_lineage_is_reported_and_costs_no_backup(source, target):
    copied(put(source, a=b"a"), target)
    flip(next(source.glob("sq.id.*")), 12)
    assert "tells this store from others" in check(str(source)).problems[0]
    assert repair(str(source)).complete
    assert_copies(put(source, b=b"b"), target)
    assert_copies(put(without_lineage(source), c=b"c"), target)


def test_many_lineages_are_not_compared_in_pairs(source, monkeypatch):
    put(source, a=b"a")
    for number in range(50):
        stranger = lineage.Lineage.starting_with(lineage.Step(number.to_bytes(8)))
        (source / stranger.name).write_bytes(stranger.to_file(None))
    looks = []
    monkeypatch.setattr(lineage.Lineage, "names", property(lambda each: looks.append(each) or ()))
    with pytest.raises(DamagedError, match="mix of two copies"):
        Store(str(source))
    assert len(looks) == 51


def test_a_bad_sector_under_a_file_does_not_keep_writers_out(source):
    found = record_of(put(source, a=Random(0).randbytes(40_000)), "a", 9)
    disk = BadSectors(pack_path(source, found.pack), found.offset // SECTOR)
    WritableStore(str(source), disk=disk).close()


def test_no_bytes_make_the_parser_raise(source, target):
    copied(put(source, a=b"a"), target)
    whole = next(target.glob("sq.id.*")).read_bytes()
    assert lineage.from_file(whole, None).to_file(None) == whole
    for at in range(8, len(whole) - 4):
        for body in whole[:at], *(whole[:at] + bytes([byte]) + whole[at + 1 : -4] for byte in (0, 127, 255)):
            if found := lineage.from_file(body + zlib.crc32(body).to_bytes(4, "little"), None):
                for sequence in 0, 5:
                    found.at(sequence)
                found.sequence_at(found.last_point)


@pytest.mark.parametrize("turns", [0, 1, 4])
@pytest.mark.parametrize("relation", ["stranger", "parted"])
def test_no_writer_takes_another_stores_index_for_its_own(source, target, tmp_path, write, turns, relation):
    write(source, a=b"a")
    other = cloned(source, tmp_path / "other") if relation == "parted" else write(tmp_path / "other", a=b"A")
    files = tree_of(write(source, b=prose(1, 3000)))
    copied(source, target)
    for turn in range(turns + 1):
        write(other, c=prose(turn + 2, 2000))
    shutil.copy(other / "index.db", source)
    before = on_disk(source)
    with pytest.raises(DamagedError):
        WritableStore(str(source))
    assert_refused(source, target, "sqstore repair")
    assert on_disk(source) == before
    (source / "index.db").unlink()
    assert repair(str(source)).complete and tree_of(source) == files


def test_a_later_commit_from_another_copy_is_recognised(source, target):
    def rename(store, name):
        """Only the journal changes, and index.db stays behind."""
        writer = Writer(store)
        writer.create(name)
        writer.commit()
        writer.crash()

    cloned(put(source, 1, a=b"a"), target)
    rename(source, "ours")
    rename(target, "theirs")
    rename(target, "more of theirs")
    shutil.copy(max(target.glob("packs/*.pack")), source / "packs")
    with pytest.raises(DamagedError, match="is from another copy of the store"):
        Store(str(source))
    with pytest.raises(read_store.Unreadable, match="another copy"):
        read_store.Store(source)
    assert "from another copy of the store" in repair(str(source)).lost_history[0]


@pytest.mark.parametrize("is_new", [True, False])
def test_copies_that_are_made_during_sqpack_are_brought_up_to_date(
    source, target, tmp_path, monkeypatch, is_new
):
    monkeypatch.setattr("squashfs_py.offline.pack.names._MAX_UNCOMMITTED", 3)
    tree = write_files(tmp_path / "tree", {str(number): prose(number, 900) for number in range(12)})
    if not is_new:
        put(source, first=b"first")
    sizes = set()

    def on_progress(size):
        copied(source, target)
        sizes.add(len(tree_of(target)))

    packed(tree, source, on_progress=on_progress)
    assert len(sizes) > 2
    packed(write_files(tmp_path / "other", {"0": b"other"}), tmp_path / "stranger")
    assert_refused(tmp_path / "stranger", target, OTHER)
    assert_copies(put(source, later=b"later"), target)
