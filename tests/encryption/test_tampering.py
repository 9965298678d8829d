"""What was changed, swapped or planted is refused, and never turns encryption off."""

import errno
import os
import shutil
import sqlite3
from contextlib import closing, nullcontext
from random import Random

import pytest

from squashfs_py import DamagedError, PasswordError, StoreError, open_store
from squashfs_py.crypto import cipher
from squashfs_py.crypto.password import Password
from squashfs_py.host.disk import Disk
from squashfs_py.offline.jobs import run_job
from squashfs_py.offline.repair.run import repair
from squashfs_py.store import layout
from squashfs_py.store.format.header import DATA, Header, digest_of
from squashfs_py.store.format.packs import DATA_LANE, SealedPackFile
from squashfs_py.store.key_files import COPIES
from squashfs_py.store.writable import WritableStore
from tests.encryption.locked import (
    FILES,
    checked,
    contents,
    make,
    on_disk,
    opened,
    overwrite,
    place_of,
    repaired,
    without_parity,
)


def unreadable(path):
    """Every other file must be as it was written."""
    names = set()
    with open_store(path, password="right") as store:
        for name, content in FILES.items():
            try:
                assert store.read_bytes(name) == content
            except DamagedError:
                names.add(name)
    return names


def test_no_byte_of_a_record_can_change(tmp_path):
    store = without_parity(make(tmp_path / "store", {"short": b"a few bytes"}))
    pack, offset, length = place_of(store, "short")
    whole = pack.read_bytes()
    with opened(store) as reader:
        for at in range(offset, offset + length):
            overwrite(pack, at, bytes([whole[at] ^ 1]))
            with pytest.raises(DamagedError):
                reader.packs[int(pack.stem)].record(offset, length)
            overwrite(pack, at, whole[at : at + 1])
        assert reader.packs[int(pack.stem)].record(offset, length)[1] == b"a few bytes"


def test_records_and_payloads_cannot_change_places(store):
    without_parity(store)
    places = {name: place_of(store, name) for name in FILES}
    pack, _, length = places["file3"]
    one, other = [name for name, place in places.items() if place[2] == length][:2]
    whole, first, second = pack.read_bytes(), places[one][1], places[other][1]
    for start in 0, length - 3016:
        overwrite(pack, first + start, whole[second + start : second + length])
        overwrite(pack, second + start, whole[first + start : first + length])
        assert unreadable(store) == {one, other}
        pack.write_bytes(whole)


@pytest.mark.parametrize("password", ["right", None])
def test_a_pack_of_another_store_gives_nothing_and_is_kept(store, tmp_path, password):
    pack = place_of(without_parity(store), "file0")[0]
    other = make(tmp_path / "other", FILES, password)
    planted = (other / "packs" / pack.name).read_bytes()
    pack.write_bytes(planted)
    assert unreadable(store) == FILES.keys()
    assert f"packs/{pack.name}" in repaired(store).kept
    assert pack.read_bytes() == planted


def test_a_pack_cannot_take_another_number(store):
    pack = place_of(store, "file0")[0]
    shutil.copy(pack, store / "packs/000099.pack")
    with opened(store) as reader:
        assert list(reader.packs[99].scan()) == []


def test_planted_plain_commits_and_a_plain_index_add_nothing(store, tmp_path):
    plain = make(tmp_path / "plain", {"planted": b"evil"}, None)
    for pack in (plain / "packs").glob("*.pack"):
        shutil.copy(pack, store / f"packs/{int(pack.stem) + 20:06d}.pack")
    assert contents(store) == FILES
    shutil.copy(plain / "index.db", without_parity(store))
    with pytest.raises(DamagedError, match="not authentic"):
        open_store(store, "w", password="right")
    repaired(store)
    assert contents(store) == FILES


def test_the_rows_of_the_index_are_bound_to_their_numbers(store):
    with closing(sqlite3.connect(without_parity(store) / "index.db")) as database, database:
        rows = database.execute("SELECT number, data FROM runs WHERE number > 0").fetchall()
        database.execute("UPDATE runs SET data = ? WHERE number = ?", (rows[0][1], rows[-1][0]))
    assert checked(store).problems == ["a part of index.db is not authentic"]
    assert repaired(store).complete and contents(store) == FILES


@pytest.mark.parametrize("way", ["argument", "SQ_PASSWORD", "SQ_PASSWORD_COMMAND"])
def test_a_plain_store_in_its_place_is_refused(tmp_path, monkeypatch, way):
    store = make(tmp_path / "store", {}, None)
    before = on_disk(store)
    if way != "argument":
        monkeypatch.setenv(way, "echo right")
    for mode in "rw":
        with pytest.raises(PasswordError, match="is not encrypted, yet a password was given"):
            open_store(store, mode, password="right" if way == "argument" else None)
    assert on_disk(store) == before


@pytest.mark.parametrize("leaves_a_plain_one", [False, True])
def test_a_swap_during_the_prompt_turns_nothing_off(store, monkeypatch, leaves_a_plain_one):
    def typing(*_):
        shutil.rmtree(store)
        if leaves_a_plain_one:
            make(store, {}, None)
        return b"right"

    monkeypatch.setattr(Password, "_ask", typing)
    layout.try_password(str(store), typed := Password(), may_create=True)
    with pytest.raises(PasswordError, match="not encrypted") if leaves_a_plain_one else nullcontext():
        with WritableStore(str(store), create=True, password=typed) as writer:
            assert writer.key


def test_a_pack_of_a_copy_that_went_its_own_way_gives_no_wrong_content(store, tmp_path):
    copy = make(shutil.copytree(store, tmp_path / "copy"), {"new": b"theirs"})
    pack = place_of(make(store, {"new": b"my own"}), "new")[0]
    shutil.copy(copy / "packs" / pack.name, without_parity(store) / "packs")
    with pytest.raises(DamagedError, match="not the one that the index names"):
        contents(store)


def test_an_emptied_folder_becomes_an_encrypted_store_again(store, monkeypatch):
    shutil.rmtree(store)
    monkeypatch.setenv("SQ_PASSWORD", "right")
    make(store, FILES, None)
    assert {pack.read_bytes()[:8] for pack in store.glob("packs/*.pack")} == {b"sqpyseal"}


@pytest.mark.parametrize("also", ["index.db", "headers"])
def test_a_store_stripped_of_its_keys_is_not_repaired_as_a_plain_one(store, also):
    for name in COPIES:
        (store / name).unlink()
    for pack in without_parity(store).glob("packs/*.pack") if also == "headers" else ():
        overwrite(pack, 0, bytes(52))
    if also == "index.db":
        (store / also).unlink()
    before = on_disk(store)
    with pytest.raises(StoreError, match="has no key file"):
        repair(str(store))
    assert on_disk(store) == before


@pytest.mark.parametrize("lost", [10, SealedPackFile.start, 4096, 12000])
def test_the_start_of_a_pack_costs_only_the_records_in_it(store, lost):
    places = {name: place_of(without_parity(store), name) for name in FILES}
    overwrite(places["file0"][0], 0, Random(0).randbytes(lost))
    hit = {name for name, (_, offset, _) in places.items() if offset < lost}
    assert unreadable(store) == hit
    (store / "index.db").unlink()
    repaired(store)
    assert unreadable(store) == hit


def test_parity_heals_any_one_sector_of_any_file(store):
    files = [file for file in store.rglob("*") if file.is_file()]
    assert {"sq.key", "index.db", "index.db.parity"} <= {file.name for file in files}
    for file in files:
        whole = file.read_bytes()
        for offset in range(0, len(whole), 4096):
            overwrite(file, offset, Random(offset).randbytes(len(whole[offset : offset + 4096])))
            assert contents(store) == FILES, (file, offset)
            file.write_bytes(whole)
    pack = place_of(store, "file0")[0]
    whole = pack.read_bytes()
    overwrite(pack, 0, bytes(4096))
    assert repaired(store).complete and pack.read_bytes() == whole and checked(store).sound


def test_compaction_moves_what_is_sound_past_a_damaged_payload(store):
    pack, offset, _ = place_of(without_parity(store), "file1")
    overwrite(pack, offset + 1000, b"rot")
    with open_store(store, "w", password="right") as writer:
        writer.write_bytes("file0", b"")
    run_job(str(store), "compact", {}, password=Password("right"))
    assert {place_of(store, name)[0] == pack for name in [*FILES][2:]} == {False}
    assert place_of(store, "file1")[0] == pack


def test_no_key_meets_a_nonce_twice(tmp_path, monkeypatch):
    """Through failed writes, an interrupt after a write, numbers that are taken back, and a copy that diverges."""
    used = []

    def watched(self, key, start=cipher.Cipher.__init__):
        start(self, key)
        seal = self.seal
        self.seal = lambda nonce, *rest: (used.append((key, nonce)), seal(nonce, *rest))[1]

    class Failing(Disk):
        failure = None

        def write(self, descriptor, data, offset):
            super().write(descriptor, data, offset)
            if offset and self.failure:
                raise self.failure

    def records(writer, count=1):
        content = os.urandom(100)
        for record_id in writer.records.new_ids(count):
            yield Header(DATA, record_id, 0, 0, 0, 100, 100, digest_of(content)), content
        if count > 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(cipher.Cipher, "__init__", watched)
    store, disk = make(tmp_path / "store", FILES), Failing()
    for path in shutil.copytree(store, tmp_path / "copy"), store, store:
        with WritableStore(str(path), disk=disk, password=Password("right")) as writer:
            for disk.failure in OSError(errno.ENOSPC, "full"), OSError(errno.EIO, "bad"), KeyboardInterrupt():
                with pytest.raises(type(disk.failure)):
                    writer.appender.append(DATA_LANE, records(writer))
            disk.failure = None
            writer.appender.append(DATA_LANE, records(writer))
            with pytest.raises(KeyboardInterrupt):
                writer.appender.append(DATA_LANE, records(writer, 2))
            (found,) = writer.appender.append(DATA_LANE, records(writer))
            assert writer.packs[found.pack].record(found.offset, found.length)[0] == found.header
    assert len(used) == len(set(used)) > 100
