import json
import os
import random
import shutil

import pytest

from squashfs_py.index.schemas import ENTRIES
from squashfs_py.offline.check.run import check
from squashfs_py.offline.repair.run import repair
from squashfs_py.store.format.header import COMMIT, DICTIONARY, IMAGE, TWIN
from squashfs_py.store.writable import WritableStore
from tests.offline import damaging
from tests.offline.damaging import Writer, contents, files_of, flip, of_kind, pack_path, record_of, spoil
from tests.support import assert_one_line, run
from tools.damage_stores import sqpack
from tools.fuzz_mutations import rewrite_record

SHARERS = {"shared", "copy", "link"}

packed, store = damaging.packed, damaging.store  # fixtures


def damaged(store):
    return {os.fsdecode(path) for path, _ in check(str(store)).damaged}


def base_and_leaner(store):
    return sorted(("original", "edited"), key=lambda name: record_of(store, name).header.bases)


def test_a_sound_store_passes_and_is_left_as_it_was(store):
    before = files_of(store)
    document = json.loads(run("sqstore", "check", store, "--json").stdout)
    assert document["sound"] and document["files"] == 106 and not document["notes"]
    assert files_of(store) == before


@pytest.mark.parametrize("part", ["payload", "header"])
def test_every_name_of_a_damaged_record_is_given_with_the_way_out(store, part):
    spoil(store, record_of(store, "shared"), part)
    done = run("sqstore", "check", store, status=3)
    assert {line.split(": ")[1] for line in done.stdout.splitlines() if line.startswith("damaged")} == SHARERS
    assert_one_line(done, store, "sqstore repair", "--reread")


def test_what_leans_on_a_damaged_base_is_named(store):
    base, leaner = base_and_leaner(store)
    spoil(store, record_of(store, base))
    reasons = dict(check(str(store)).damaged)
    assert reasons.keys() == {b"original", b"edited"} and "leans on record" in reasons[leaner.encode()]


def test_files_are_damaged_only_once_both_copies_of_their_dictionary_are(store):
    (first,), (twin,) = of_kind(store, DICTIONARY), of_kind(store, TWIN)
    spoil(store, twin)
    report = check(str(store))
    assert not report.damaged and "one of the two copies" in report.problems[0]
    spoil(store, first, "header")
    unreadable = {name for name, content in contents(store).items() if content is None}
    assert len(unreadable) > 50 and damaged(store) == unreadable


def test_a_codec_from_the_future_is_not_called_damage(store):
    found = record_of(store, "shared")
    rewrite_record(store, found, found.header._replace(codec=250))
    done = run("sqstore", "check", store, "--json", status=3)
    document = json.loads(done.stdout)
    assert not document["damaged"] and {each["path"] for each in document["unsupported"]} == SHARERS
    assert_one_line(done, "upgrade")


def test_a_lost_image_shows_though_every_file_reads(store):
    spoil(store, of_kind(store, IMAGE)[-1])
    report = check(str(store))
    assert not report.damaged and "copy of the names" in report.problems[0]


def test_a_lost_commit_shows_though_the_index_holds_it(store):
    with WritableStore(str(store)) as writer:
        writer.index.inodes.put(1, writer.tree.inode(1)._replace(mtime=5))
        writer.finish()
    spoil(store, of_kind(store, COMMIT)[-1])
    assert "is lost" in check(str(store)).problems[0]


def test_a_damaged_pack_header_or_run_shows(store):
    flip(pack_path(store, record_of(store, "shared").pack), 3)
    assert "the header of packs/" in check(str(store)).problems[0]
    damaging.spoil_run(store, ENTRIES.number)
    assert "index.db" in check(str(store)).problems[0]


def test_a_store_that_does_not_open_gives_status_1(store):
    (store / "index.db").unlink()
    assert_one_line(run("sqstore", "check", store, status=1), "index.db is missing", "sqstore repair")


def _change(table, key, **fields):
    table.put(key, table.get(key)._replace(**fields))


@pytest.mark.parametrize(
    ("lie", "words"),
    [
        (lambda index, node: _change(index.records, node.inode.head, references=1), "users"),
        (lambda index, node: _change(index.inodes, node.number, links=1), "links"),
        (lambda index, node: _change(index.inodes, node.number, tail_sum=7), "list of its chunks"),
        (lambda index, node: _change(index.inodes, node.number, xattrs=b"\xff"), "extended attributes"),
        (lambda index, node: index.packs.put(index.packs.page()[0][0], 5), "live bytes"),
        (lambda index, node: index.entries.delete((1, b"texts")), "cannot be reached"),
        (lambda index, node: index.inodes.delete(node.number), "missing"),
        (lambda index, node: index.chunks.put((1, 4), node.inode.head), "belong to no file"),
        (lambda index, node: index.orphans.put(node.number, 0), "listed for deletion"),
        (lambda index, node: index.dictionaries.delete(index.dictionaries.page()[0][0]), "not listed"),
    ],
)
def test_wrong_accounts_are_found_and_then_repaired(store, lie, words):
    with WritableStore(str(store)) as writer:
        lie(writer.index, writer.tree.resolve(b"shared"))
        writer.finish()
    assert any(words in problem for problem in check(str(store)).problems)
    after = repair(str(store)).after
    assert not after.problems and not after.leaked_records


def test_an_index_that_the_packs_do_not_bear_out_is_found(store):
    with WritableStore(str(store)) as writer:
        _change(writer.index.inodes, 1, mtime=5)
        writer.index.take_changes()
        writer.commit(checkpoint=True)
    assert "disagree" in check(str(store)).problems[0]


def test_what_a_crash_leaves_is_only_noted(store):
    writer = Writer(store)
    writer.vfs.hold(writer.create("open", b"x" * 100))
    writer.remove("open")
    writer.commit()
    writer.vfs.changes.writeback.flush_file(writer.create("late", b"y" * 100))
    writer.crash()
    with pack_path(store, of_kind(store, COMMIT)[-1].pack).open("ab") as journal:
        journal.write(b"\xd5torn")
    report = check(str(store))
    assert report.sound and len(report.notes) == 2


def test_a_pack_of_another_store_is_never_taken_for_ours(tmp_path):
    for name in "ours", "theirs":
        (tmp_path / name).mkdir()
        (tmp_path / name / "file").write_bytes(random.Random(name).randbytes(3000))
        sqpack(tmp_path / name, tmp_path / f"{name}.sq")
    store = tmp_path / "ours.sq"
    number = record_of(store, "file").pack
    shutil.copy(pack_path(tmp_path / "theirs.sq", number), pack_path(store, number))
    assert damaged(store) == {"file"}
    repair(str(store))
    assert contents(store) == {"file": None}


def test_a_bad_sector_costs_only_the_records_on_it(store, monkeypatch):
    found = record_of(store, "original")
    found = max(found, record_of(store, "edited"), key=lambda each: each.length)
    bad = (found.offset + 8192) // 4096 * 4096
    expected, pread = contents(store) | {"original": None, "edited": None}, os.pread

    def failing(descriptor, length, offset):
        is_ours = os.path.samestat(os.fstat(descriptor), pack_path(store, found.pack).stat())
        if is_ours and offset < bad + 4096 and offset + length > bad:
            raise OSError(5, "Input/output error")
        return pread(descriptor, length, offset)

    monkeypatch.setattr(os, "pread", failing)
    assert {path for path, _ in check(str(store)).damaged} == {b"original", b"edited"}
    (store / "index.db").unlink()
    repair(str(store))
    assert contents(store) == expected


def test_it_runs_beside_a_mount_and_sees_what_was_just_written(mount):
    (mount / "new").write_bytes(b"x" * 5000)
    assert json.loads(run("sqstore", "check", mount.store, "--json").stdout)["files"] == 1
    assert_one_line(run("sqstore", "repair", mount.store, status=1), "mounted on", mount.path)


@pytest.mark.parametrize("repaired", [False, True])
@pytest.mark.parametrize("part", ["payload", "header"])
def test_copying_one_file_in_again_heals_its_sharers(packed, part, repaired):
    source, store = packed
    expected = contents(store)
    spoil(store, record_of(store, "shared"), part)
    if repaired:
        repair(str(store))
    assert damaged(store) == SHARERS
    with Writer(store) as writer:
        number = writer.create("again")
        _change(writer.store.index.inodes, number, chunk_shift=20)
        writer.write("again", 0, (source / "shared").read_bytes())
    assert check(str(store)).sound and contents(store) == expected | {"again": expected["shared"]}


def test_packing_a_base_again_heals_what_leans_on_it(packed, tmp_path):
    source, store = packed
    expected, base = contents(store), base_and_leaner(store)[0]
    spoil(store, record_of(store, base))
    (tmp_path / "one").mkdir()
    shutil.copy2(source / base, tmp_path / "one")
    sqpack(tmp_path / "one", store, "--reread")
    assert check(str(store)).sound and contents(store) == expected


@pytest.mark.parametrize("loss", ["data pack", "both dictionaries"])
def test_repair_and_reread_heal_everything(packed, loss):
    source, store = packed
    expected = contents(store)
    if loss == "data pack":
        pack_path(store, record_of(store, "shared").pack).unlink()
    else:
        for found in of_kind(store, DICTIONARY) + of_kind(store, TWIN):
            spoil(store, found)
    assert not repair(str(store)).complete
    sqpack(source, store, "--reread")
    assert check(str(store)).sound and contents(store) == expected
