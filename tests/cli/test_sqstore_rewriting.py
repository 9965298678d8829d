"""`sqstore recompress` and `sqstore compact`."""

import os
import random
import shutil
import signal
import sqlite3
from contextlib import closing, contextmanager, suppress

import pytest

from squashfs_py import DamagedError, open_store
from squashfs_py.index.database import MANIFEST
from squashfs_py.index.rows import STRAY
from squashfs_py.index.tables import SCHEMAS
from squashfs_py.offline.jobs import run_job
from squashfs_py.store.format.commits import find_entries, read_entry
from squashfs_py.store.format.content import decode_record
from squashfs_py.store.format.header import DATA, DICTIONARY, PART, TWIN
from squashfs_py.store.ingest import reencode
from squashfs_py.store.store import Store
from tests.cli.stores import damage, listing, packed, prose
from tests.support import assert_one_line, run, store_size, top_names

FILES = {
    f"v{version}/{seed}.txt": prose(seed, 9000) + b"%d" % version for version in (1, 2) for seed in range(150)
}


def assert_holds(store, files):
    with open_store(store) as opened:
        assert {name: opened.read_bytes(name) for name in files} == files
    run("sqstore", "check", store)


def heads(store):
    with Store(str(store)) as opened:
        return {node.path: node.inode.head for node in opened.tree.walk() if node.inode.head}


def test_recompress_is_as_small_as_a_fresh_pack(tmp_path):
    store = packed(tmp_path, FILES, "--codec", "lz4")
    run("sqpack", tmp_path / "source", tmp_path / "fresh")
    assert store_size(store) > 1.3 * store_size(tmp_path / "fresh")
    run("sqstore", "recompress", store, "--profile", "Default")
    assert store_size(store) < 1.05 * store_size(tmp_path / "fresh")
    before = heads(store)
    run("sqstore", "recompress", store, "--profile", "default")
    assert heads(store) == before
    run("sqstore", "recompress", store, "--profile", "default", "--force")
    assert not set(heads(store).values()) & set(before.values())
    assert store_size(store) < 1.05 * store_size(tmp_path / "fresh")
    assert top_names(store) == ["index.db", "index.db.parity", "lock", "packs", "sq.id"]
    assert_holds(store, FILES)


def test_a_file_keeps_its_own_policy(tmp_path):
    (tmp_path / "source").mkdir()
    (tmp_path / "source/own").touch()
    os.setxattr(tmp_path / "source/own", "user.sq.policy", b"bzip2")
    store = packed(tmp_path, {"own": prose(1, 9000), "other": prose(1, 9000)})
    run("sqstore", "recompress", store, "--codec", "LZMA", "--force")
    assert {path: entry["algorithm"] for path, entry in listing(store).items()} == {
        "own": "bzip2",
        "other": "lzma",
    }


@pytest.mark.parametrize(("profile", "force"), [("default", False), ("fast", True)])
def test_an_interrupted_run_goes_on_where_it_stopped(tmp_path, monkeypatch, profile, force):
    store = packed(tmp_path, FILES, "--profile", "fast")
    original = heads(store)
    monkeypatch.setattr(reencode, "_MAX_FILES", 50)
    monkeypatch.setattr(reencode, "_GROUP_BYTES", 100_000)

    @contextmanager
    def bars(description, total, unit):
        left = total

        def advance(size):
            nonlocal left
            if left >= total / 2 > left - size:
                signal.raise_signal(signal.SIGINT)
            left -= size

        yield advance

    with pytest.raises(KeyboardInterrupt):
        run_job(str(store), "recompress", {"profile": profile, "force": force, "threads": 1}, bars)
    assert_holds(store, FILES)
    done = dict(heads(store).items() - original.items())
    assert 0 < len(done) < len(FILES)
    run("sqstore", "recompress", store, "--profile", profile, *["--force"] * force)
    assert heads(store).items() >= done.items() and not heads(store).items() & original.items()
    assert_holds(store, FILES)


def test_a_damaged_file_is_named_and_left(tmp_path):
    store = packed(tmp_path, {"bad": random.Random(1).randbytes(5000), "good": prose(1, 5000)})
    damage(store, "bad")
    assert_one_line(run("sqstore", "recompress", store, "--codec", "bzip2", status=3), "bad")
    assert listing(store)["good"]["algorithm"] == "bzip2"


def test_compact_settles_drafts(tmp_path):
    with pytest.raises(ZeroDivisionError), open_store(tmp_path / "store", "w") as opened:
        opened.write_bytes("file", prose(1, 50_000))
        raise ZeroDivisionError
    assert listing(tmp_path / "store")["file"]["draft"]
    run("sqstore", "compact", tmp_path / "store")
    assert not listing(tmp_path / "store")["file"]["draft"]
    assert_holds(tmp_path / "store", {"file": prose(1, 50_000)})


def remains(store):
    """All that can be had from a store's files, by where it was: every byte, and every record and run decoded."""
    found = {"raw": b"".join(path.read_bytes() for path in store.rglob("*") if path.is_file())}

    def note(where, content):
        found[where] = found.get(where, b"") + content

    def note_rows(where, blob):
        note(where, blob)
        for schema in SCHEMAS:
            for unpack in schema.unpack_rows, schema.unpack_keys:
                with suppress(DamagedError):
                    note(where, repr(unpack(blob)).encode())

    with Store(str(store)) as opened:
        for number in opened.packs.numbers():
            pack = opened.packs[number]
            entries = list(find_entries(pack))
            assert sum(len(entry.parts) for entry in entries) == sum(
                each.header.kind == PART for each in pack.scan()
            )
            for entry in entries:
                for piece in read_entry(opened.packs, entry)[1]:
                    note_rows("journal", piece.blob)
            for record in pack.scan():
                header, payload = pack.record(record.offset, record.length)
                if header.kind in (DICTIONARY, TWIN):
                    note("dictionary", decode_record(header, payload))
                elif header.kind != DATA:
                    continue
                elif opened.index.packs.get(number) == STRAY:
                    note("stray", decode_record(header, payload))
                elif opened.records.get(header.id):
                    note("data", opened.content(header.id))
                else:
                    note("dead", b"a record that the index does not know")
    with closing(sqlite3.connect(store / "index.db")) as database:
        for (blob,) in database.execute("SELECT data FROM runs WHERE number != ?", (MANIFEST,)):
            note_rows("index", blob)
    return found


def where(store, secret):
    return {place for place, content in remains(store).items() if secret in content}


@pytest.fixture
def with_secrets(tmp_path):
    """Deleted files that live on as a base, in a dictionary, in old commits and old runs, and in a stray pack."""
    noise = random.Random(7).randbytes(80_000)
    kept = {f"{seed}.txt": prose(seed, 2500) for seed in range(400)}
    secret = {
        f"SECRET-NAME-{seed}": prose(1000 + seed, 2500).replace(b"0\n", b" SECRET-TEXT\n")
        for seed in range(400)
    }
    store = packed(tmp_path, kept | secret | {"SECRET-NAME": noise + b"SECRET-TEXT"})
    shutil.copy(store / "index.db", store / "index.old")
    with Store(str(store)):
        with open_store(store, "w") as opened:
            opened.write_bytes("heir", noise)
        with open_store(store, "w") as opened:
            for name in [*secret, "SECRET-NAME"]:
                opened.remove(name)
    other = packed(tmp_path / "other", {"file": b"SECRET-TEXT"})
    shutil.copy(other / "packs/000002.pack", store / "packs/000900.pack")
    return store, kept | {"heir": noise}


def test_purge_leaves_nothing_of_a_deleted_file(with_secrets):
    store, kept = with_secrets
    assert where(store, b"SECRET-NAME") >= {"journal", "index"}
    run("sqstore", "compact", store)
    assert where(store, b"SECRET-TEXT") >= {"data", "dictionary", "raw"}
    run("sqstore", "compact", store, "--purge")
    assert where(store, b"SECRET") == set()
    assert top_names(store) == ["index.db", "index.db.parity", "lock", "packs", "sq.id"]
    assert "dead" not in remains(store) and not (store / "packs/000900.pack").exists()
    assert where(store, b"149.txt") >= {"journal", "index"}  # so the search does see names
    assert_holds(store, kept)


def test_purge_says_when_a_reader_prevents_it(with_secrets):
    store, kept = with_secrets
    with open_store(store) as reader:
        assert_one_line(run("sqstore", "compact", store, "--purge", status=3), "not fully purged", "reading")
        assert reader.read_bytes("heir") == kept["heir"]
    run("sqstore", "compact", store, "--purge")
    assert where(store, b"SECRET") == set()


def test_purge_says_when_damage_prevents_it(with_secrets):
    store, _ = with_secrets
    damage(store, "heir")
    done = run("sqstore", "compact", store, "--purge", status=3)
    assert "heir" in done.stderr and "not fully purged: damage" in done.stderr
    assert (store / "packs/000900.pack").exists() and (store / "index.old").exists()


def test_purge_names_foreign_files(tmp_path):
    store = packed(tmp_path, {"file": b"x"})
    shutil.copy(store / "index.db", store / "index.bak")
    assert_one_line(run("sqstore", "compact", store, "--purge", status=3), "index.bak")
