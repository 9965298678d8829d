import json
import os
import random
import shutil
import sqlite3
from contextlib import closing, suppress
from itertools import count
from stat import S_IFDIR

import pytest

from squashfs_py.errors import DamagedError
from squashfs_py.host.disk import Disk
from squashfs_py.index.rows import STRAY
from squashfs_py.index.schemas import CHUNKS, ENTRIES, INODES
from squashfs_py.offline.check import scratch
from squashfs_py.offline.check.run import check
from squashfs_py.offline.repair.run import repair
from squashfs_py.store.format import commits, packs
from squashfs_py.store.format.header import COMMIT, DATA, DICTIONARY, IMAGE, PART, TWIN
from squashfs_py.store.reclaim import compaction
from squashfs_py.store.reclaim.plan import COMPLETE
from squashfs_py.store.store import Store
from squashfs_py.store.writable import WritableStore
from tests.offline import damaging
from tests.offline.damaging import (
    CHUNK,
    Writer,
    contents,
    files_of,
    nodes,
    of_kind,
    pack_path,
    record_of,
    spoil,
    spoil_run,
)
from tests.support import assert_one_line, describe_tree, run
from tools.damage import read_all
from tools.fuzz_mutations import rewrite_record

packed, store = damaging.packed, damaging.store  # fixtures


@pytest.fixture
def empty(tmp_path):
    return tmp_path / "empty"


def noise(seed, chunks=1):
    return random.Random(seed).randbytes(chunks * CHUNK)


def tables(store):
    """All but the list of loose files, which only saves room and is not worked out again."""
    with Store(str(store)) as reader:
        return [list(table.items()) for table in reader.index.tables if table is not reader.index.loose]


def repaired(store):
    """Whatever it lost, a repair leaves no problem, and agrees with a full check."""
    report, after = repair(str(store)), check(str(store))
    assert not after.problems and not after.leaked_records
    assert dict(after.damaged).keys() == dict(report.after.damaged).keys()
    return report


@pytest.mark.parametrize(
    "harm",
    [
        lambda index: None,
        lambda index: index.unlink(),
        lambda index: index.write_bytes(bytes(4096) + index.read_bytes()[4096:]),
        lambda index: os.truncate(index, 1500),
        lambda index: os.truncate(index, 0),
    ],
    ids=["sound", "missing", "zeroed", "truncated", "empty"],
)
def test_the_packs_alone_give_back_every_row_even_hints(store, harm, monkeypatch):
    monkeypatch.setattr(scratch, "_MAX_UNSAVED", 40_000)  # as a large store would, it spills rows
    expected = tables(store)
    harm(store / "index.db")
    before = files_of(store)
    for _ in range(2):
        report = repaired(store)
        assert report.complete and not report.found and tables(store) == expected
    old_index = before.pop(store / "index.db", None)
    assert before.items() <= files_of(store).items()
    assert old_index is None or (store / "index.old").read_bytes() == old_index


def test_a_mount_refuses_a_damaged_index_and_works_after_the_command(packed, new_mount):
    source, store = packed
    (store / "index.db").unlink()
    mount = new_mount(store)
    assert_one_line(run("sqmount", store, mount.path, status=1), "sqstore repair")
    assert json.loads(run("sqstore", "repair", store, "--json").stdout)["complete"]
    assert describe_tree(mount.start().path) == describe_tree(source)


def test_a_stale_index_is_overruled_and_dead_data_stays_dead(store):
    stale = (store / "index.db").read_bytes()
    with Writer(store) as writer:
        writer.create("new", noise(1, 3))
        writer.create("deleted", noise(2))
        writer.commit()
        writer.write("new", CHUNK, noise(3))
        writer.remove("deleted")
        writer.remove("original")
        writer.commit(image=True)
    expected = nodes(store)
    (store / "index.db").write_bytes(stale)
    report = repaired(store)
    assert report.complete and not report.found and nodes(store) == expected


def test_the_index_of_another_store_is_ignored(store, empty):
    with Writer(empty) as writer:
        for number in range(20):
            writer.create(str(number), noise(number))
            writer.commit()
    expected = nodes(store)
    shutil.copy(empty / "index.db", store)
    assert repaired(store).complete and nodes(store) == expected


def test_the_index_stands_in_for_a_lost_image(store):
    expected = tables(store)
    pack_path(store, of_kind(store, IMAGE)[-1].pack).unlink()
    assert repaired(store).complete and tables(store) == expected


@pytest.fixture
def many(empty, monkeypatch):
    """Each table has several runs, and each run is a part of the image by itself."""
    monkeypatch.setattr(commits, "_PART_SIZE", 1)
    writer = Writer(empty)
    writer.create("folder", mode=S_IFDIR | 0o750)
    writer.create("long", b"".join(b"%4d" % number * 1024 for number in range(600)))
    for number in range(600):
        writer.create(f"folder/{number:03}", b"%d" % number if number % 50 == 0 else b"")
    writer.store.closing = True
    writer.commit()
    compaction.compact(writer.store, COMPLETE)
    writer.crash()
    parts = of_kind(empty, PART) + of_kind(empty, IMAGE)
    assert len(parts) == 6
    return empty, {schema: parts[2 * schema.number :][:2] for schema in (INODES, ENTRIES, CHUNKS)}


def test_image_and_index_fill_each_others_holes_run_by_run(many):
    store, parts = many
    expected = nodes(store)
    for schema in INODES, ENTRIES, CHUNKS:
        spoil(store, parts[schema][0], "header" if schema is ENTRIES else "payload")
    for schema in INODES, ENTRIES, CHUNKS:
        spoil_run(store, schema.number, 1)
    spoilt = {(store / "packs").joinpath(packs.pack_name(parts[INODES][0].pack))}
    report = repaired(store)
    assert nodes(store) == expected and not report.found and not report.gone
    assert spoilt <= {store / name for name in report.kept}


def test_files_that_lose_their_names_go_to_lost_and_found_whole(many):
    store, parts = many
    expected = sorted(contents(store).values())
    spoil(store, parts[ENTRIES][1])
    (store / "index.db").unlink()
    report = repaired(store)
    assert len(report.found) == 301 and report.lost_history and sorted(contents(store).values()) == expected
    assert next(node for node in nodes(store) if node.path == b"lost+found").inode.mode == S_IFDIR | 0o700


def test_names_that_lose_their_inodes_are_reported_and_their_data_is_found(many):
    store, parts = many
    before = contents(store)
    spoil(store, parts[INODES][0])
    (store / "index.db").unlink()
    report = repaired(store)
    after = contents(store)
    assert {os.fsdecode(path) for path, _ in report.gone} == before.keys() - after.keys() | {".", "folder"}
    assert set(before.values()) - set(after.values()) == {before["long"]}
    assert after["lost+found/inode-3.chunk-000007"] == b"   7" * 1024


def test_lost_rows_of_chunks_never_read_as_holes(many):
    store, parts = many
    whole = contents(store)["long"]
    spoil(store, parts[CHUNKS][0])
    (store / "index.db").unlink()
    report = repaired(store)
    file = read_all(store)[b"long"]
    lost = [offset // CHUNK for offset, chunk in file.chunks.items() if chunk is None]
    assert file.is_part_of(whole) and lost == list(range(1, 300)) and len(report.found) == 299


def test_a_lost_commit_never_leaves_a_mix_of_versions(empty):
    writer = Writer(empty)
    writer.create("file", noise(1, 4))
    writer.commit()
    writer.write("file", CHUNK, noise(2))
    writer.commit()
    writer.write("file", 3 * CHUNK, noise(3))
    writer.commit()
    writer.crash()
    spoil(empty, of_kind(empty, COMMIT)[1])
    report = repaired(empty)
    assert list(read_all(empty)[b"file"].chunks.values()) == [noise(1, 4)[:CHUNK], None, None, noise(3)]
    assert {noise(2), noise(1, 4)[2 * CHUNK : 3 * CHUNK]} <= set(contents(empty).values())
    assert "commit 2" in report.lost_history[0]


@pytest.mark.parametrize("then", ["overwrite", "delete"])
def test_a_file_with_a_lost_chunk_fails_only_there_until_it_is_replaced(empty, then):
    with Writer(empty) as writer:
        writer.create("file", noise(1, 3))
    found = record_of(empty, "file", 1)
    spoil(empty, found, "header")
    (empty / "index.db").unlink()
    done = run("sqstore", "repair", empty, status=3)
    assert "damaged: file: at byte 4,096" in done.stdout
    assert list(read_all(empty)[b"file"].chunks.values()) == [noise(1, 3)[:CHUNK], None, noise(1, 3)[-CHUNK:]]
    with Writer(empty) as writer:
        writer.write("file", CHUNK, noise(2)) if then == "overwrite" else writer.remove("file")
    assert check(str(empty)).sound


def test_what_could_not_be_read_outlives_compaction_and_may_then_be_deleted(store):
    found = record_of(store, "shared")
    spoil(store, found, "header")
    spoilt, expected = pack_path(store, found.pack).read_bytes(), contents(store)
    for _ in range(2):
        assert not repaired(store).found
        with WritableStore(str(store)) as writer:
            assert writer.index.packs.get(found.pack) == STRAY
            compaction.finish(writer, COMPLETE)
        assert pack_path(store, found.pack).read_bytes() == spoilt
    pack_path(store, found.pack).unlink()
    assert contents(store) == expected


@pytest.mark.parametrize("kind", [DICTIONARY, TWIN])
@pytest.mark.parametrize("part", ["header", "payload"])
def test_a_dictionary_is_restored_from_its_other_copy(store, kind, part):
    expected = contents(store)
    (other,) = of_kind(store, DICTIONARY + TWIN - kind)
    spoil(store, of_kind(store, kind)[0], part)
    report = repaired(store)
    assert report.complete and report.restored_records == 1
    for found in of_kind(store, other.header.kind):
        spoil(store, found)
    assert contents(store) == expected


def test_a_dictionary_is_restored_for_data_that_has_lost_its_names(store):
    for kind in IMAGE, TWIN:
        pack_path(store, of_kind(store, kind)[-1].pack).unlink()
    (store / "index.db").unlink()
    assert repaired(store).restored_records == 1


def test_a_damaged_record_is_restored_from_its_draft(empty):
    writer = Writer(empty)
    writer.vfs.changes.upkeep.settle_file(writer.create("file", noise(1)))
    writer.commit(checkpoint=True)
    writer.crash()
    spoil(empty, record_of(empty, "file"))
    assert repaired(empty).restored_records == 1 and contents(empty) == {"file": noise(1)}


def test_after_a_crash_drafts_stay_due_and_unsaved_data_is_found_once(empty):
    writer = Writer(empty)
    saved = writer.create("saved", noise(1))
    writer.commit(image=True)
    writer.vfs.changes.writeback.flush_file(writer.create("unsaved", noise(2)))
    writer.crash()
    (empty / "index.db").unlink()
    (name,) = repaired(empty).found
    assert contents(empty) == {"saved": noise(1), os.fsdecode(name): noise(2)}
    with WritableStore(str(empty)) as store:
        assert store.index.unsettled.get(saved) and len(store.index.unsettled.page()) == 2
    assert not repaired(empty).found


def test_the_whole_files_of_a_torn_commit_are_found(empty):
    writer = Writer(empty)
    writer.create("torn", noise(1))
    number = writer.create("whole", noise(2, 3))
    writer.commit()
    writer.lose_power()
    spoil(empty, record_of(empty, "torn"))
    assert repaired(empty).notes and contents(empty) == {f"lost+found/inode-{number}-whole": noise(2, 3)}


def test_data_in_a_pack_that_a_writer_could_not_account_for_is_found(empty):
    with Writer(empty) as writer:
        writer.create("old", noise(1))
    writer = Writer(empty)
    writer.create("new", noise(2))
    writer.vfs.changes.upkeep.settle_file(writer.number("new"))
    writer.commit()
    writer.lose_power()
    pack_path(empty, of_kind(empty, COMMIT)[-1].pack).unlink()
    with Writer(empty) as writer:
        assert STRAY in dict(writer.store.index.packs.items()).values()
        writer.create("later", noise(3))
    assert len(repaired(empty).found) == 1 and noise(2) in contents(empty).values()
    assert not repaired(empty).found


def test_ids_of_lost_records_are_never_given_again(store):
    highest = max(found.header.id for found in of_kind(store, DATA))
    for found in of_kind(store, IMAGE)[-1], record_of(store, "shared"):
        pack_path(store, found.pack).unlink()
    (store / "index.db").unlink()
    repaired(store)
    with WritableStore(str(store)) as writer:
        assert writer.records.next_id > highest


@pytest.mark.parametrize("where", ["index", "pack"])
def test_a_format_from_the_future_is_refused_without_a_write(store, where):
    if where == "index":
        with closing(sqlite3.connect(store / "index.db")) as database:
            database.execute("PRAGMA user_version = 99")
    else:
        pack_path(store, 50).write_bytes(packs.pack_file_header(packs.DATA_LANE, 0, 99))
    (store / "lock").unlink()
    before = files_of(store)
    assert_one_line(run("sqstore", "repair", store, status=1), "99", "upgrade")
    assert files_of(store) == before


class Stopping(Disk):
    def __init__(self, steps):
        self.steps = steps

    def __getattribute__(self, name):
        if name != "steps":
            self.steps -= 1
            if self.steps < 0:
                raise KeyboardInterrupt
        return super().__getattribute__(name)


@pytest.mark.parametrize("sound", [True, False])
def test_it_may_be_stopped_at_any_write(empty, tmp_path, sound):
    with Writer(empty) as writer:
        writer.create("good", noise(1, 2))
        writer.create("bad", noise(2))
    if not sound:  # now only the old index has the names, and records must move
        spoil(empty, record_of(empty, "bad"), "header")
        spoil(empty, of_kind(empty, IMAGE)[-1])
    expected = contents(empty)
    for steps in count():
        store = shutil.copytree(empty, tmp_path / str(steps))
        with suppress(KeyboardInterrupt):
            repair(str(store), disk=Stopping(steps))
            break
        assert contents(store) == expected
        assert not sound or check(str(store)).sound
        assert not repaired(store).found and contents(store) == expected
    assert steps > 6


def test_counters_near_their_end_are_refused(store):
    pack_path(store, 1 << 40).write_bytes(b"")
    with pytest.raises(DamagedError, match="counters"):
        repair(str(store))


def test_a_record_is_not_restored_from_one_of_another_size(empty):
    with Writer(empty) as writer:
        writer.create("short", noise(1)[:100])
        writer.create("long", noise(2))
    short, long = record_of(empty, "short"), record_of(empty, "long")
    with WritableStore(str(empty)) as writer:
        writer.index.hints.delete(short.header.id)
        writer.commit(image=True)
    rewrite_record(empty, short, short.header._replace(digest=long.header.digest))
    (empty / "index.db").unlink()
    assert [path for path, _ in repaired(empty).after.damaged] == [b"short"]
