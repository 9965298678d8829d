"""Reading, checking and repairing a store that has parity."""

import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from random import Random

import pytest

from squashfs_py import open_store
from squashfs_py.crypto.password import Password
from squashfs_py.errors import DamagedError, UnsupportedError
from squashfs_py.host.disk import Disk
from squashfs_py.host.parity import healing
from squashfs_py.host.parity.shape import SECTOR
from squashfs_py.offline.check.run import check
from squashfs_py.offline.repair.run import repair
from squashfs_py.store.reclaim.compaction import finish
from squashfs_py.store.reclaim.plan import COMPLETE
from squashfs_py.store.store import Store
from squashfs_py.store.writable import WritableStore
from tests.frozen import samples
from tests.offline.damaging import Writer
from tests.parity.stores import BadSectors, bytes_of, files_in, largest_pack, read_files, sidecar, spoil
from tools.damage_stores import sqpack


def name_of(path, store):
    return str(path.relative_to(store))


def assert_repairs(store, files):
    report = repair(str(store), jobs=1)
    assert report.complete and not report.found and not report.after.unprotected_bytes
    assert read_files(store) == files
    return report


def test_no_sector_of_any_file_is_needed(store, files):
    for path, content in bytes_of(store).items():
        for sector in range(-(-len(content) // SECTOR)):
            spoil(path, sector)
            assert read_files(store) == files, (path, sector)
            path.write_bytes(content)


def test_two_bad_sectors_in_every_file_at_once(store, files, caplog):
    expected, sound = {}, bytes_of(store)
    for path in *store.glob("packs/*.pack"), store / "index.db":
        spoil(path, *(sectors := {0, (path.stat().st_size - 1) // SECTOR}))
        expected[name_of(path, store)] = len(sectors)
    before = bytes_of(store)
    assert read_files(store) == files
    assert "healed 2 damaged sectors of index.db in memory" in caplog.text
    report = check(str(store), jobs=1)
    assert report.healable == expected and not report.sound
    assert not (report.damaged or report.problems or report.beyond_parity or report.damaged_parity)
    assert bytes_of(store) == before
    assert assert_repairs(store, files).healed == expected
    assert all(path.read_bytes() == sound[path] for path in sound if path.suffix == ".pack")


@pytest.mark.parametrize("cut", [1, 100, SECTOR + 1])
def test_lost_ends(store, files, cut):
    for path in *store.glob("packs/*.pack"), store / "index.db":
        os.truncate(path, max(0, path.stat().st_size - cut))
    assert read_files(store) == files
    assert not check(str(store), jobs=1).problems
    assert_repairs(store, files)


def test_at_100_percent_a_deleted_pack_comes_back(store, files):
    with WritableStore(str(store), parity=100) as writer:
        writer.finish()
    (pack := largest_pack(store)).unlink()
    (store / "index.db").unlink()
    assert read_files(store) == files
    with open_store(store, "w"):  # a writer must not take the sidecar for a leftover
        pass
    assert name_of(pack, store) in check(str(store), jobs=1).healable
    assert_repairs(store, files)


@pytest.mark.parametrize("remaps", [True, False])
def test_sectors_that_the_disk_refuses(store, files, remaps):
    disk = BadSectors(pack := largest_pack(store), 0, 9, remaps=remaps)
    assert read_files(store, disk) == files
    assert check(str(store), jobs=1, disk=disk).healable == {name_of(pack, store): 2}
    report = repair(str(store), jobs=1, disk=disk)
    assert report.complete and (name_of(pack, store) in report.kept) != remaps
    if not remaps:
        pack.unlink()
    assert read_files(store, disk) == files


def test_past_the_guarantee_check_tells_lost_from_healable(store, files):
    spoil(pack := largest_pack(store), 10, 11, 12)
    spoil(store / "index.db", 1)
    report = check(str(store), jobs=1)
    assert report.beyond_parity == {name_of(pack, store): 3} and report.healable == {"index.db": 1}
    lost = {os.fsdecode(path) for path, _ in report.damaged}
    assert lost and lost < files.keys()
    before = pack.read_bytes()
    report = repair(str(store), jobs=1)
    assert report.has_losses and not report.after.is_worn and pack.read_bytes() == before
    with open_store(store) as opened:
        for name in lost:
            with pytest.raises(DamagedError):
                opened.read_bytes(name)
        assert all(opened.read_bytes(name) == files[name] for name in files.keys() - lost)


def test_an_index_past_its_parity_is_rebuilt_from_the_packs(store, files):
    spoil(store / "index.db", 0, 1, 2)
    spoil(largest_pack(store), 3)
    with pytest.raises(DamagedError, match="sqstore repair"):
        read_files(store)
    assert assert_repairs(store, files).after.parity_percent == 1


@pytest.mark.parametrize("harm", ["delete", "empty", "noise", "sector", "fifo"])
def test_bad_parity_harms_nothing_and_is_renewed(store, files, harm):
    path = sidecar(largest_pack(store))
    sound = path.read_bytes()
    path.unlink()
    if harm == "fifo":
        os.mkfifo(path)
    elif harm != "delete":
        path.write_bytes({"empty": b"", "noise": Random(0).randbytes(len(sound)), "sector": sound}[harm])
    if harm == "sector":
        spoil(path, 1)
    assert read_files(store) == files
    report = check(str(store), jobs=1)
    assert report.damaged_parity == [name_of(path, store)] and not (report.healable or report.damaged)
    assert_repairs(store, files)
    assert path.read_bytes() == sound


@pytest.mark.parametrize("size", [100, 6000, 50_000])
@pytest.mark.parametrize("shared", [0, 40_000])
def test_the_sidecar_of_another_stores_pack_is_never_believed(tmp_path, size, shared):
    for seed in 1, 2:
        (source := tmp_path / f"source{seed}").mkdir()
        files = {"a": Random(0).randbytes(shared + 1), "b": Random(seed).randbytes(size)}
        for name, content in files.items():
            (source / name).write_bytes(content)
        sqpack(source, store := tmp_path / f"store{seed}", "--parity", "1", "--profile", "fast")
    for path in (tmp_path / "store1").rglob("*.parity"):
        shutil.copy(path, store / path.relative_to(tmp_path / "store1"))
    assert read_files(store) == files
    report = check(str(store), jobs=1)
    assert not (report.sound or report.damaged or report.problems)
    with open_store(changed := shutil.copytree(store, tmp_path / "changed"), "w") as opened:
        opened.write_bytes("c", b"later")
    with WritableStore(str(changed)) as writer:
        finish(writer, COMPLETE)
    assert read_files(changed) == files | {"c": b"later"}
    assert_repairs(store, files)


def written(store, names):
    for name in names:
        with open_store(store, "w") as opened:
            opened.write_bytes(name, name.encode() * 9)
    return {name: name.encode() * 9 for name in names}


@pytest.mark.parametrize("is_later_copy", [False, True])
def test_sidecars_bring_back_no_pack_that_the_store_does_not_miss(tmp_path, is_later_copy):
    files = written(store := tmp_path / "store", "xy")
    if is_later_copy:
        shutil.copytree(store, tmp_path / "other")
    written(tmp_path / "other", "pqrst")
    for path in (tmp_path / "other").glob("packs/*.parity"):
        if not (store / "packs" / path.name).exists():
            shutil.copy(path, store / "packs")
    assert not assert_repairs(store, files).healed


def test_removing_parity_brings_back_no_pack_either(tmp_path):
    files = written(store := tmp_path / "store", "x")
    with Writer(store) as writer:
        for _ in range(2):
            writer.store.appender.start_image()  # numbers that commits have passed, and no pack has
            writer.store.remove_packs([gap := writer.store.appender.next_pack - 1])
        writer.create("y", files.setdefault("y", b"y"))
    written(tmp_path / "other", "pqrst")
    shutil.copy(max((tmp_path / "other").glob("packs/*.parity")), store / f"packs/{gap:06}.pack.parity")
    with WritableStore(str(store), parity=0) as writer:
        writer.finish()
    assert not (store / f"packs/{gap:06}.pack").exists()
    assert not assert_repairs(store, files).healed and not [*store.rglob("*.parity")]


@pytest.mark.parametrize("crashes", [False, True])
def test_any_pack_that_it_does_miss_comes_back(tmp_path, crashes):
    files = written(store := tmp_path / "store", "xy")
    for name in "ab":
        writer = Writer(store)
        writer.create(name, files.setdefault(name, name.encode()))
        writer.commit()
        if not crashes:
            writer.store.finish()
        writer.store.protection.run()
        writer.crash()
    for path in store.glob("packs/*.pack"):
        copy = shutil.copytree(store, tmp_path / path.name)
        (copy / "packs" / path.name).unlink()
        assert assert_repairs(copy, files).healed == {name_of(path, store): 1}


def test_flipped_bits_in_a_packs_header_and_in_that_of_its_only_record(tmp_path):
    written(store := tmp_path / "store", "xy")
    for path in store.glob("packs/*.pack"):
        sound = path.read_bytes()
        for at in range(20, min(70, len(sound))):
            path.write_bytes(bytes(byte ^ (place in (3, at)) for place, byte in enumerate(sound)))
            with Store(str(store)) as opened:
                assert opened.parity.source.examine(int(path.stem)).healed == {0: sound}
        path.write_bytes(sound)


def test_commits_drafts_and_patches_past_the_checkpoint_heal(tmp_path):
    writer = Writer(store := tmp_path / "store", parity=1)
    log = bytearray(Random(1).randbytes(4000))
    writer.create("log", bytes(log))
    for at in range(0, 3600, 300):
        writer.commit()
        log[at : at + 200] = Random(at).randbytes(200)
        writer.write("log", at, bytes(log[at : at + 200]))
    writer.commit()
    writer.store.protection.run()
    writer.crash()
    journal = largest_pack(store)
    sound = journal.read_bytes()
    for at in range(0, len(sound), 150):
        for hurt in (
            sound[:at] + bytes([sound[at] ^ 1]) + sound[at + 1 :],
            sound[: max(at, len(sound) - SECTOR)],
        ):
            journal.write_bytes(hurt)
            assert read_files(store) == {"log": log}, at


def test_damage_that_comes_while_the_store_is_open(store, files):
    with Store(str(store), 1 << 16) as opened:
        spoil(largest_pack(store), 4)
        for sector in 1, 2:
            spoil(store / "index.db", sector)
        assert files_in(opened) == files
        spoil(largest_pack(store), 12)
        assert files_in(opened) == files
        assert opened.parity.findings.healed == {"index.db": 2, name_of(largest_pack(store), store): 2}


@pytest.mark.parametrize("when", ["before", "after"])
def test_a_writer_heals_the_index_before_it_changes_it(store, files, when):
    sound = bytes_of(store)
    for sector in range(-(-len(sound[store / "index.db"]) // SECTOR)):
        shutil.rmtree(store)
        for path, content in sound.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
        if when == "before":
            spoil(store / "index.db", sector)
        with Writer(store) as writer:
            if when == "after":
                spoil(store / "index.db", sector)
            writer.create("new", b"new")
        assert check(str(store), jobs=1).sound
        assert read_files(store) == files | {"new": b"new"}


def test_an_older_index_is_not_healed_into_the_newer_under_a_writer(tmp_path):
    with open_store(store := tmp_path / "store", "w") as opened:
        opened.write_bytes("a", b"a")
    older = (store / "index.db").read_bytes()
    with Writer(store) as writer:
        writer.create("b", b"b")
        writer.commit(checkpoint=True)
        writer.store.protection.run()
        kept = shutil.copytree(store, tmp_path / "kept")
    (kept / "index.db").write_bytes(older)
    with open_store(kept, "w") as opened:
        opened.write_bytes("c", b"c")
    assert check(str(kept), jobs=1).sound and read_files(kept) == {"a": b"a", "b": b"b", "c": b"c"}


def test_what_another_program_wrote_to_the_index_is_not_healed_away(store):
    with closing(sqlite3.connect(store / "index.db")) as index:
        index.execute("PRAGMA user_version = 99")
    with pytest.raises(UnsupportedError, match="later release"):
        read_files(store)


@pytest.mark.parametrize("filler", [b"\0", b"\xff"])
def test_damage_to_the_header_of_the_index_is(store, files, filler):
    sound = (store / "index.db").read_bytes()
    for start, stop in (16, 100), (24, 28), (60, 64), (63, 64), (92, 96), (18, 20):
        (store / "index.db").write_bytes(sound[:start] + filler * (stop - start) + sound[stop:])
        assert read_files(store) == files


def test_compaction_moves_healed_bytes_and_not_the_damage(store, files):
    with open_store(store, "w") as opened:
        opened.remove(gone := min(name for name in files if "/" in name))
        opened.remove("edited")
    spoil(pack := largest_pack(store), 5, 14)
    with WritableStore(str(store)) as writer:
        finish(writer, COMPLETE)
    assert not pack.exists() and not sidecar(pack).exists()
    assert check(str(store), jobs=1).sound
    assert read_files(store) == {name: files[name] for name in files.keys() - {gone, "edited"}}


def test_healed_sectors_that_had_to_make_room_are_healed_again(store, files, monkeypatch):
    monkeypatch.setattr(healing, "_MEMORY", 0)
    sound = {int(path.stem): path.read_bytes() for path in store.glob("packs/*.pack")}
    for path in store.glob("packs/*.pack"):
        spoil(path, 0)
    with Store(str(store)) as opened:
        assert all(opened.parity.source.heal(number) for number in sound)
        assert {number: opened.parity.source.read(number, 0, 1 << 20) for number in sound} == sound


def test_a_sound_read_touches_no_sidecar_and_loads_no_library(store, files):
    opened = []

    class Watching(Disk):
        def open(self, path):
            opened.append(path)
            return super().open(path)

    assert read_files(store, Watching()) == files
    assert opened and not [path for path in opened if "parity" in path]
    script = (
        "import sys, squashfs_py as s; s.open_store(sys.argv[1]).read_bytes('noise'); print(*sys.modules)"
    )
    assert b"pyeclib" not in subprocess.check_output([sys.executable, "-c", script, store], timeout=60)


def test_the_frozen_sample_heals(tmp_path):
    store = samples.copy_of("v2/stores/parity", tmp_path)
    for path in *store.glob("packs/*.pack"), store / "index.db":
        os.truncate(path, path.stat().st_size // 2)
    assert samples.read_by_product(store) == samples.expected("v2/stores/parity")


def test_an_encrypted_store_heals_too(tmp_path):
    files = {name: Random(name).randbytes(9000) for name in "abc"}
    with open_store(store := tmp_path / "store", "w", password="secret") as opened:
        for name, content in files.items():
            opened.write_bytes(name, content)
    password = Password("secret")
    for path in *store.glob("packs/*.pack"), store / "index.db":
        spoil(path, *{0, (path.stat().st_size - 1) // SECTOR})
    with Store(str(store), password=password) as opened:
        assert files_in(opened) == files
    assert not check(str(store), jobs=1, password=password).problems
    assert repair(str(store), jobs=1, password=password).complete
