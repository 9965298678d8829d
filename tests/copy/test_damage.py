"""A copy never spreads damage, and a repair takes from a copy what parity cannot heal."""

import shutil

import pytest

from squashfs_py.crypto.password import Password
from squashfs_py.errors import StoreError
from squashfs_py.index.schemas import PAST_CHUNKS, PAST_ENTRIES, PAST_INODES
from squashfs_py.offline.repair.run import repair
from squashfs_py.store import snapshots
from squashfs_py.store.format.header import COMMIT, DICTIONARY, TWIN
from squashfs_py.store.store import Store
from squashfs_py.store.writable import WritableStore
from tests.copy.pair import assert_copies, assert_sound, copied, on_disk, put, tree_of, without_lineage
from tests.frozen.samples import copy_of
from tests.offline.damaging import Writer, of_kind, pack_path, record_of, spoil, spoil_run
from tests.offline.packing import packed as sqpack
from tests.offline.packing import prose, write_files
from tools.passwords import PASSWORD, cheap_passwords, encrypting

SAMPLES = "v1/stores/tree", "v2/stores/containers", "v2/stores/patches", "v2/stores/snapshots"


def assert_fails(source, target, words):
    before = tree_of(target)
    with pytest.raises(StoreError, match=words):
        copied(source, target)
    assert tree_of(target) == before


def repaired(store, copy, **options):
    return repair(str(store), jobs=1, copy=str(copy), **options)


def packs_with_data(path):
    with Store(str(path)) as opened:
        return [pack_path(path, number) for number, _ in opened.index.packs.items()]


def journals_of(path):
    with Store(str(path), checking=True) as opened:
        packs = opened.packs
        return [pack_path(path, number) for number in packs.numbers() if packs[number].may_hold_commits]


@pytest.mark.parametrize("part", ["payload", "header"])
def test_damage_in_what_is_new_stops_the_copy(source, target, part):
    copied(put(source, a=b"a"), target)
    spoil(source, record_of(put(source, b=prose(1, 3000), c=b"c"), "b"), part)
    assert_fails(
        source, target, f"{source}: .* b needs it; nothing was replaced; run `sqstore repair .* --from"
    )
    assert_sound(target)


def test_damage_in_what_the_copy_has_stays_out_of_it(source, target):
    copied(put(source, a=prose(1, 3000)), target)
    files = tree_of(put(source, b=b"b"))
    spoil(source, record_of(source, "a"))
    copied(source, target)
    repair(str(source))
    copied(source, target)
    assert_sound(target)
    assert tree_of(target) == files


def test_a_damaged_index_stops_the_copy(source, target):
    copied(put(source, a=b"a"), target)
    spoil_run(put(source, b=b"b"), 1)
    assert_fails(source, target, f"{source}: a part of index.db")


def test_what_parity_heals_arrives_healed(source, target):
    files = tree_of(put(source, 10, a=prose(1, 3000)))
    spoil(source, record_of(source, "a"))
    copied(source, target)
    assert_sound(target)
    assert tree_of(target) == files


@pytest.mark.parametrize("kind", [DICTIONARY, TWIN])
@pytest.mark.parametrize("part", ["payload", "header"])
def test_either_copy_of_a_dictionary_will_do(store, target, kind, part):
    spoil(store, of_kind(store, kind)[0], part)
    assert_copies(store, target)


@pytest.fixture
def leaning(source, target, tmp_path):
    """The source has a new file that leans on one which the copy has."""
    text = prose(1, 30_000)
    sqpack(write_files(tmp_path / "tree", {"base": text}), source, parity=0, profile="default")
    copied(source, target)
    sqpack(write_files(tmp_path / "tree", {"edited": text + b"more"}), source, profile="default")
    assert record_of(source, "edited").header.bases


@pytest.mark.usefixtures("leaning")
def test_the_copys_own_base_stands_in_for_a_damaged_one(source, target):
    files = tree_of(source)
    spoil(source, record_of(source, "base"))
    copied(source, target)
    assert tree_of(target) == files


@pytest.mark.usefixtures("leaning")
def test_nothing_is_built_on_damage_in_the_copy(source, target):
    spoil(target, record_of(target, "base"))
    with pytest.raises(StoreError, match=f"^{target}: .*repair {target} --from {source}"):
        copied(source, target)
    assert repaired(target, source).complete
    assert_copies(source, target)


def test_a_pack_that_the_copy_has_lost_is_noticed(source, target):
    copied(put(source, a=b"a"), target)
    packs_with_data(target)[0].unlink()
    with pytest.raises(StoreError, match=f"^{target}: packs/.* is missing"):
        copied(source, target)
    assert repaired(target, source).complete
    assert_copies(put(source, b=b"b"), target)


def test_names_that_a_repair_lost_do_not_go_from_the_copy(store, target):
    copied(store, target)
    *older, newest = journals_of(store)
    for path in store / "index.db", *older:
        path.unlink()
    newest.write_bytes(newest.read_bytes()[:-9])
    assert not repair(str(store)).complete
    assert_fails(store, target, "has lost files in a repair|is newer than")


@pytest.mark.parametrize("table", [PAST_INODES.number, PAST_ENTRIES.number, PAST_CHUNKS.number])
def test_nor_does_what_it_lost_of_a_snapshot(source, target, table):
    with WritableStore(str(put(source, a=prose(1, 9000)))) as store:
        snapshots.take(store, "then")
        store.finish()
    copied(put(source, a=None), target)
    spoil_run(source, table)
    for path in journals_of(source):
        path.unlink()
    assert not repair(str(source)).complete
    assert_fails(source, target, "has lost files in a repair|is lost")


def test_nor_does_a_commit_that_it_took_for_torn(source, target):
    writer = Writer(put(source, a=b"a"))
    for name in "bc":
        writer.create(name, name.encode())
        writer.commit()
    writer.lose_power()
    copied(source, target)
    spoil(source, of_kind(source, COMMIT)[-1])
    repair(str(source))
    assert "c" not in tree_of(source)
    assert_fails(source, target, "is newer than")


def test_a_repair_from_an_older_copy_is_no_licence_to_replace_a_newer(source, target, tmp_path):
    copied(put(source, a=b"a", gone=b"gone"), tmp_path / "oldest")
    copied(put(source, b=b"b"), tmp_path / "older")
    writer = Writer(source)
    writer.create("c", b"c")
    writer.commit()
    writer.crash()
    copied(source, target)
    journals_of(source)[-1].unlink()
    assert not repaired(source, tmp_path / "older").complete
    assert_fails(source, target, "has lost files in a repair")
    for name in "older", "oldest":
        assert_copies(put(source, gone=None), tmp_path / name)


def test_a_record_that_the_copys_own_repair_left_lost_is_sent_again(source, target):
    copied(put(source, a=prose(1, 3000)), target)
    packs_with_data(target)[0].unlink()
    assert not repair(str(target)).complete
    assert_copies(put(source, same=prose(1, 3000)), target)
    assert_copies(put(source, a=None), target)


class TestRepairFrom:
    @pytest.mark.parametrize("part", ["payload", "header"])
    def test_damaged_records_come_back_as_they_were(self, store, target, part):
        files = tree_of(store)
        copied(store, target)
        before = on_disk(target)
        for found in record_of(store, "original"), *of_kind(store, DICTIONARY), *of_kind(store, TWIN):
            spoil(store, found, part)
        report = repaired(store, target)
        assert report.complete and 2 <= report.fetched_records <= 3 and not report.found
        assert tree_of(store) == files and on_disk(target) == before
        assert not assert_copies(store, target).records

    @pytest.mark.parametrize(
        "name",
        SAMPLES,
    )
    @pytest.mark.parametrize("has_index", [True, False])
    def test_all_data_of_a_sample(self, name, tmp_path, target, has_index):
        source = put(copy_of(name, tmp_path), settle=False, signed=b"")
        files = tree_of(source)
        copied(source, target)
        for path in packs_with_data(source):
            path.unlink()
        if not has_index:
            (source / "index.db").unlink()
        assert repaired(source, target).complete
        assert tree_of(source) == files

    def test_after_a_repair_without_it(self, store, target):
        files = tree_of(store)
        copied(store, target)
        for path in packs_with_data(store):
            path.unlink()
        assert not repair(str(store)).complete
        assert repaired(store, target).complete and tree_of(store) == files

    def test_from_an_image(self, store, tmp_path):
        files = tree_of(store)
        copied(store, image := tmp_path / "copy.sqs")
        for path in store / "index.db", *store.glob("packs/*"):
            path.write_bytes(b"")
        assert repaired(store, image).complete and tree_of(store) == files

    def test_a_released_store(self, store, target):
        files = tree_of(without_lineage(store))
        copied(store, target)
        spoil(store, record_of(store, "original"), "header")
        (store / "index.db").unlink()
        assert repaired(store, target).complete and tree_of(store) == files

    @pytest.mark.parametrize("part", ["payload", "header"])
    def test_content_that_the_copy_has_only_as_a_draft(self, source, target, part):
        copied(put(source, a=prose(1, 3000), settle=False), target)
        files = tree_of(put(source))
        spoil(source, record_of(source, "a"), part)
        assert repaired(source, target).complete and tree_of(source) == files

    def test_what_the_copy_lacks_stays_lost_and_is_never_replaced_by_other_content(self, source, target):
        copied(put(source, a=prose(1, 3000)), target)
        put(target, a=prose(3, 3000))
        put(source, a=prose(2, 3000))
        assert record_of(source, "a").header.id == record_of(target, "a").header.id
        packs_with_data(source)[0].unlink()
        (source / "index.db").unlink()
        assert [path for path, _ in repaired(source, target).after.damaged] == [b"a"]

    def test_names_come_from_the_copy_and_the_commits_since(self, store, target):
        copied(store, target)
        with Store(str(store)) as opened:
            older = [number for number in opened.packs.numbers() if opened.packs[number].may_hold_commits]
        writer = Writer(store)
        writer.create("later", b"later")
        writer.commit()
        writer.crash()
        files = tree_of(store)
        for path in store / "index.db", *(pack_path(store, number) for number in older):
            path.unlink()
        assert repaired(store, target).complete and tree_of(store) == files
        assert_copies(store, target)

    def test_another_store_is_refused(self, source, target):
        before = on_disk(put(source, a=b"a"))
        with pytest.raises(StoreError, match="is another store"):
            repaired(source, put(target, a=b"a"))
        shutil.rmtree(target)
        with pytest.raises(StoreError, match="no such store"):
            repaired(source, target)
        assert on_disk(source) == before

    def test_the_password_is_for_whichever_has_one(self, source, target):
        with cheap_passwords():
            copied(put(source, a=prose(1, 3000)), target, encrypt=True, password=Password("secret"))
        packs_with_data(source)[0].unlink()
        assert repaired(source, target, password=Password("secret")).complete
        (target / "packs/000001.pack").unlink()
        assert repaired(target, source, password=Password("secret")).complete

    def test_what_was_always_encrypted_never_goes_into_a_plain_store(self, source, target):
        with encrypting():
            copied(put(source, a=b"a"), target)
        shutil.rmtree(source)
        before = on_disk(without_lineage(put(source, planted=b"")))
        with pytest.raises(StoreError, match="has always been encrypted"):
            repaired(source, target, password=Password(PASSWORD))
        assert on_disk(source) == before
