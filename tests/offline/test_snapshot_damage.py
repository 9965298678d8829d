"""check, repair and compact on stores with snapshots."""

import json
import random
import shutil
from stat import S_IFDIR

import pytest

from squashfs_py.errors import UnsupportedError
from squashfs_py.index import database
from squashfs_py.index.rows import ROOT
from squashfs_py.offline.check.run import check
from squashfs_py.offline.jobs import run_job
from squashfs_py.offline.repair.run import repair
from squashfs_py.store import snapshots
from squashfs_py.store.format import packs
from squashfs_py.store.format.commits import find_entries, read_entry
from squashfs_py.store.format.header import COMMIT, DATA
from squashfs_py.store.store import Store
from squashfs_py.store.writable import WritableStore
from squashfs_py.vfs.base import Caller
from tests.offline.damaging import CHUNK, Writer, files_of, of_kind, record_of, spoil
from tests.support import run, top_names
from tools.damage import read_all
from tools.fuzz_store import require_sound_snapshots


def noise(seed, chunks=1):
    return random.Random(seed).randbytes(chunks * CHUNK)


def trees(store):
    """By snapshot, and None for the live one."""
    with Store(str(store)) as reader:
        names = [snapshot.name for snapshot in reader.snapshots.all()]
    return {at: {path: file.content for path, file in read_all(store, at).items()} for at in (*names, None)}


def repaired(store):
    report = repair(str(store), jobs=1)
    after = check(str(store), jobs=1)
    assert (after.problems, after.leaked_records, after.leaked_rows) == ([], 0, 0)
    require_sound_snapshots(store)
    return report


def named(report):
    return [(each.path, each.first, each.last) for each in report.in_snapshots]


@pytest.fixture
def store(tmp_path):
    """Left by a crash, with all its history in commits. Each snapshot and each round of changes has one."""
    writer = Writer(tmp_path / "store")
    for name in b"old", b"other":
        writer.vfs.changes.namespace.create(ROOT, name, S_IFDIR | 0o755, Caller(0, 0))
    writer.create("old/patched", noise(1, 3))
    writer.create("deleted", noise(2))
    writer.create("small", b"as it was")
    for name in "one", "two":
        snapshots.take(writer.store, name)
    writer.write("old/patched", CHUNK, noise(3))
    writer.write("small", 0, b"rewritten")
    writer.remove("deleted")
    writer.create("added", noise(4))
    writer.commit()
    writer.write("old/patched", 2 * CHUNK, noise(5))
    writer.write("small", 0, b"yet again")
    writer.write("added", 0, noise(6))
    writer.vfs.changes.namespace.rename(ROOT, b"old", ROOT, b"new")
    writer.commit()
    snapshots.take(writer.store, "three")
    writer.write("added", 0, noise(7))
    writer.commit()
    writer.crash()
    return tmp_path / "store"


def lose_commit(store, position):
    spoil(store, of_kind(store, COMMIT)[position])


def test_check_names_each_path_and_its_snapshots(store):
    spoil(store, record_of(store, "new/patched"))
    assert named(report := check(str(store))) == [
        (b"new/patched", "three", "three"),
        (b"old/patched", "one", "two"),
    ]
    assert [path for path, _ in report.damaged] == [b"new/patched"]


def test_damage_that_only_snapshots_have_is_found_and_goes_with_them(store):
    with Store(str(store), at="one") as reader:
        head = reader.tree.resolve(b"deleted").inode.head
    run_job(str(store), "snapshot create", {"name": "four"})
    spoil(store, next(found for found in reversed(of_kind(store, DATA)) if found.header.id == head))
    done = run("sqstore", "check", store, status=3)
    assert "damaged in snapshots one to two: deleted: " in done.stdout
    assert "1 damaged file in snapshots" in done.stderr
    found = json.loads(run("sqstore", "repair", store, "--json", status=3).stdout)
    assert (found["damaged"], found["snapshots"]) == ([], 4)
    assert [(each["path"], each["first"], each["last"]) for each in found["in_snapshots"]] == [
        ("deleted", "one", "two")
    ]
    run_job(str(store), "snapshot delete", {"names": ["one", "two"]})
    assert check(str(store)).sound


def _drop(table, position):
    table.delete(table.page()[position][0])


def _edit(table, position, **fields):
    key, inode = table.page()[position]
    table.put(key, inode._replace(**fields))


def _make_cycle(index):
    """`old` and `other` hold each other, and every count agrees."""
    tag = index.snapshots.page()[1][0]
    (root_key, root), (_, old), (_, other) = index.past_inodes.page()[0], *index.inodes.page(2, 4)
    index.past_inodes.put(root_key, root._replace(links=2))
    for number, parent, inode, name in (2, 3, old, b"old"), (3, 2, other, b"other"):
        index.past_inodes.put((number, tag), inode._replace(parent=parent, links=3))
        index.past_entries.put((ROOT, name, tag), 0)
        index.past_entries.put((parent, name, tag), number)


FALSE_ROWS = {
    "a chunk's row is gone": lambda index: _drop(index.past_chunks, 0),
    "a name's row is gone": lambda index: _drop(index.past_entries, 1),
    "a newer name shows": lambda index: _drop(index.past_entries, 0),
    "an inode's row is gone": lambda index: _drop(index.past_inodes, 3),
    "a false count of links": lambda index: _edit(index.past_inodes, 2, links=2),
    "a false size": lambda index: _edit(index.past_inodes, 3, size=5, held=5),
    "a cycle": _make_cycle,
}


@pytest.mark.parametrize("flaw", FALSE_ROWS)
def test_false_rows_are_found_and_mended_in_those_snapshots_alone(store, flaw):
    before = trees(store)
    with WritableStore(str(store)) as writer:
        FALSE_ROWS[flaw](writer.index)
        writer.commit()
    assert "the names, inodes and chunks disagree in snapshots 'one', 'two'" in check(str(store)).problems
    assert "parts of snapshots 'one', 'two';" in repaired(store).lost_history[-1]
    after = trees(store)
    assert [*after] == [*before]
    assert (after["three"], after["one"][b"small"]) == (before["three"], b"as it was")
    assert after[None].items() >= before[None].items()
    if flaw == "a name's row is gone":
        assert after["two"][b"lost+found.inode-5"] == before["two"][b"deleted"]


def test_a_reference_that_a_past_row_lacks_is_a_problem(store):
    with WritableStore(str(store)) as writer:
        shared = writer.tree.resolve(b"new/patched").inode.head
        writer.index.records.put(shared, writer.records.place(shared)._replace(references=1))
        writer.commit()
    assert check(str(store)).problems == [f"record {shared} has 2 users, but the index counts 1"]
    assert repaired(store).complete


@pytest.mark.parametrize("compacted", [False, True])
def test_the_packs_alone_bring_back_every_snapshot(store, compacted):
    before = trees(store)
    if compacted:
        run_job(str(store), "compact", {"threads": 1})
    (store / "index.db").unlink()
    assert repaired(store).complete
    assert trees(store) == before
    run_job(str(store), "compact", {"threads": 1})
    with Store(str(store)) as reader:
        assert reader.index.database.version == reader.packs[reader.state.image_pack].version == 2
        assert all(record.policy_id for _, record in reader.index.records.items()), "no draft is left"
    assert trees(store) == before


def test_snapshots_from_before_a_lost_commit_stay_exact(store):
    """That commit had their past rows, and the next one changed the same files again."""
    before = trees(store)
    lose_commit(store, 2)
    report = repaired(store)
    after = trees(store)
    assert (after["one"], after["two"]) == (before["one"], before["two"])
    assert report.lost_history[-1].startswith("parts of snapshot 'three';")
    assert any(path.startswith(b"lost+found/") for path in after[None])


def test_a_snapshot_whose_own_row_is_lost_keeps_what_only_it_held(store):
    before = trees(store)
    lose_commit(store, 4)
    assert any("a snapshot's name" in line for line in repaired(store).lost_history)
    one, two, (name, found), live = trees(store).items()
    assert name.startswith("lost+found.") and found == before["three"]
    assert dict([one, two, live]).items() <= before.items()


def test_a_name_that_a_lost_commit_had_freed_is_not_given_twice(store):
    before = trees(store)
    with WritableStore(str(store)) as writer:
        snapshots.remove(writer, ["one"])
        snapshots.take(writer, "one")
    lose_commit(store, -2)
    repaired(store)
    (older, first), *_, (newer, last), _ = trees(store).items()
    assert older.startswith("one.") and newer == "one"
    assert (first, last) == (before["one"], before[None])


def test_repair_finishes_a_deletion_that_was_cut_off(store):
    with WritableStore(str(store)) as writer:
        snapshots.remove(writer, ["one", "two"])
    before, report = trees(store), check(str(store))
    assert report.sound and any("the next writer frees them" in note for note in report.notes)
    assert repaired(store).complete
    assert trees(store) == before
    with Store(str(store)) as reader:
        assert len(reader.index.snapshots.page()) == len(reader.index.past_inodes.page()) == 1


def test_repair_refuses_an_unknown_feature_that_only_the_packs_name(store):
    with WritableStore(str(store)) as writer:
        writer.use_feature(b"holograms")
        writer.commit()
    (store / "index.db").unlink()
    before = files_of(store / "packs")
    with pytest.raises(UnsupportedError, match="'holograms' is from a later release"):
        repair(str(store))
    assert (files_of(store / "packs"), top_names(store)) == (before, ["lock", "packs", "sq.id"])


def test_an_index_from_before_the_first_snapshot_is_upgraded_again(tmp_path):
    with Writer(path := tmp_path / "store") as writer:
        shutil.copy(path / "index.db", tmp_path)
        snapshots.take(writer.store, "one")
        crashed = shutil.copytree(path, tmp_path / "crashed")
    shutil.copy(tmp_path / "index.db", crashed)
    assert "version 1" in check(str(crashed)).problems[0]
    run_job(str(crashed), "snapshot create", {"name": "two"})
    assert check(str(crashed)).sound


@pytest.mark.parametrize("has_index", [False, True])
def test_what_knows_only_version_1_refuses_and_changes_nothing(store, has_index, monkeypatch):
    with Store(str(store)) as reader:
        old = [reader.packs[number] for number in reader.packs.numbers() if reader.packs[number].version == 1]
        entries = [entry for pack in old for entry in find_entries(pack)]
        assert max(piece.table for entry in entries for piece in read_entry(reader.packs, entry)[1]) < 10
    for module in database, packs:
        monkeypatch.setattr(module, "FORMAT_VERSION", 1)
    if not has_index:
        (store / "index.db").unlink()
    before = files_of(store)
    for action in (repair, check, Store) if has_index else (repair,):
        with pytest.raises(UnsupportedError, match=r"version 2.*upgrade"):
            action(str(store))
    assert files_of(store) == before
