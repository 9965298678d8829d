"""Crafted stores, with valid checksums. Every command refuses them in words, under caps on memory and time."""

import errno
import os
import resource
import sqlite3
import stat
import struct
from contextlib import closing

import pytest

from sqcodecs import varint
from squashfs_py.index.rows import ROOT, Inode
from squashfs_py.index.schemas import ENTRIES
from squashfs_py.index.tables import Piece
from squashfs_py.offline.check.run import check
from squashfs_py.store.format.commits import entry_records
from squashfs_py.store.format.header import COMMIT, DATA, Header, digest_of
from squashfs_py.store.format.packs import DATA_LANE, JOURNAL
from squashfs_py.store.transaction import Transaction
from squashfs_py.store.writable import WritableStore
from tests.offline.damaging import Writer, contents, pack_path, record_of
from tests.support import run
from tools.fuzz_mutations import rewrite_record

FOLDER = Inode(stat.S_IFDIR | 0o755, 0, 0, 2, 0, 0, 0, 0)
EVERYTHING = {"check", "ls", "cat", "extract", "stats"}
READING = {"check", "cat", "extract"}


def capped():
    resource.setrlimit(resource.RLIMIT_DATA, (400 << 20,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (10, 10))


def by_writer(change):
    def craft(store):
        with WritableStore(str(store)) as writer:
            change(writer)
            writer.commit(checkpoint=True)

    return craft


@by_writer
def cycle_of_directories(store):
    outer, inner = store.tree.new_number(), store.tree.new_number()
    store.index.inodes.put(outer, FOLDER._replace(parent=inner))
    store.index.inodes.put(inner, FOLDER._replace(parent=outer))
    for directory, name, number in (ROOT, b"victim", outer), (outer, b"in", inner), (inner, b"out", outer):
        store.index.entries.put((directory, name), number)


@by_writer
def deep_chain_of_bases(store):
    bases, victim = (), store.tree.resolve(b"victim").number
    for record_id in store.records.new_ids(3000):
        header = Header(DATA, record_id, 2, 0, 0, 6, 6, digest_of(b"victim"), 0, bases)
        with store.adding(DATA_LANE, [(header, b"victim")]):
            store.change(Transaction.set_chunk, victim, 0, record_id)
        bases = (record_id,)


def named(name):
    return by_writer(
        lambda store: store.index.entries.put((ROOT, name), store.tree.resolve(b"victim").number)
    )


@by_writer
def huge_file(store):
    _, number, inode = store.tree.resolve(b"victim")
    store.index.inodes.put(number, inode._replace(size=1 << 62))


def with_header(change):
    def craft(store):
        found = record_of(store, "victim")
        rewrite_record(store, found, change(found.header))

    return craft


def huge_run(store):
    with WritableStore(str(store)) as writer:
        state = writer.state._replace(sequence=writer.state.sequence + 1)
        piece = Piece(ENTRIES.number, False, varint.pack(1, 1 << 40) + b"zstd")
        writer.appender.append(JOURNAL, entry_records(COMMIT, state, [piece]))


def in_place_of(choose, make):
    def craft(store):
        path = choose(store)
        make(path, path.rename(store.parent / "elsewhere"))

    return craft


def sql(script):
    def craft(store):
        with closing(sqlite3.connect(store / "index.db")) as database:
            database.executescript(script)

    return craft


def index(store):
    return store / "index.db"


def data_pack(store):
    return pack_path(store, record_of(store, "victim").pack)


def fifo(path, _):
    os.mkfifo(path)


def symlink(path, target):
    path.symlink_to(target)


def terabyte_of_holes(path, _):
    path.touch()
    os.truncate(path, 1 << 40)


ENDLESS = "WITH RECURSIVE up(n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM up) SELECT -n - 1, x'00' FROM up"

# Each with the commands that must refuse. The others need not look at the crafted part.
CRAFTS = {
    "cycle of directories": (cycle_of_directories, EVERYTHING),
    "cycle of bases": (with_header(lambda header: header._replace(bases=(header.id,))), READING),
    "deep chain of bases": (deep_chain_of_bases, READING),
    "name with a slash": (named(b"../escaped"), EVERYTHING),
    "name of two dots": (named(b".."), EVERYTHING),
    "huge file": (huge_file, EVERYTHING),
    "huge record": (with_header(lambda header: header._replace(size=1 << 45)), READING),
    "huge run": (huge_run, EVERYTHING),
    "huge pack": (in_place_of(data_pack, terabyte_of_holes), READING),
    "FIFO for the index": (in_place_of(index, fifo), EVERYTHING),
    "FIFO for a pack": (in_place_of(data_pack, fifo), READING),
    "symlink for the index": (in_place_of(index, symlink), EVERYTHING),
    "symlink for a pack": (in_place_of(data_pack, symlink), READING),
    "view": (sql(f"DROP TABLE runs; CREATE VIEW runs (number, data) AS {ENDLESS}"), EVERYTHING),
    "trigger": (sql("CREATE TRIGGER wipe AFTER INSERT ON runs BEGIN DELETE FROM runs; END"), EVERYTHING),
}


@pytest.fixture
def store(tmp_path):
    with Writer(tmp_path / "store") as writer:
        writer.create("victim", b"victim")
    return tmp_path / "store"


def sqstore(command, store, *words):
    done = run("sqstore", command, store, *words, status=None, preexec_fn=capped)
    assert done.returncode in (0, 1, 3) and len(done.stderr.splitlines()) <= 2, (command, done.stderr)
    assert "memory" not in done.stderr and bool(done.stderr) == bool(done.returncode), (command, done.stderr)
    return done.returncode


@pytest.mark.parametrize("name", CRAFTS)
def test_commands_refuse_and_repair_makes_it_harmless(store, tmp_path, name):
    craft, must_refuse = CRAFTS[name]
    craft(store)
    words = {"check": [], "ls": ["-lR"], "cat": ["victim"], "extract": [tmp_path / "out"], "stats": []}
    assert {command for command in words if sqstore(command, store, *words[command])} >= must_refuse
    assert {path.name for path in tmp_path.iterdir()} <= {"store", "out", "elsewhere"}
    assert sqstore("repair", store) in (0, 3)
    assert not check(str(store)).problems
    assert set(contents(store).values()) <= {b"victim", None}


@pytest.mark.parametrize("driver", ["kernel"])  # the refusals come from below the drivers
@pytest.mark.parametrize("name", CRAFTS)
def test_a_mount_refuses_to_start_or_answers_eio(store, new_mount, name):
    CRAFTS[name][0](store)
    mount = new_mount(store)
    done = run("sqmount", store, mount.path, status=None, preexec_fn=capped)
    if done.returncode:
        assert done.returncode == 1 and len(done.stderr.splitlines()) == 1 and not mount.is_mounted
        return
    try:
        with pytest.raises(OSError) as refusal:
            (mount / "victim").read_bytes()
        assert refusal.value.errno == errno.EIO
    finally:
        run("sqmount", "-u", mount.path, status=None)
        if mount.is_mounted:
            run("fusermount3", "-uz", mount.path)


@pytest.mark.parametrize("make", [fifo, symlink])
@pytest.mark.parametrize("name", ["lock", "packs", "index.db-journal", "index.new"])
def test_other_files_of_a_store_are_not_followed_or_waited_on(store, tmp_path, name, make):
    outside = tmp_path / "outside"
    if name == "packs":
        (store / name).rename(outside)
    else:
        outside.write_bytes(b"precious" * 100)
        (store / name).unlink(missing_ok=True)
    before = sorted(os.listdir(outside)) if name == "packs" else outside.read_bytes()
    make(store / name, outside)
    for command in "check", "repair":
        done = run("sqstore", command, store, status=None, timeout=20, preexec_fn=capped)
        assert done.returncode in (0, 1) and len(done.stderr.splitlines()) == done.returncode, done.stderr
    assert before == (sorted(os.listdir(outside)) if name == "packs" else outside.read_bytes())


@by_writer
def deep_directories(store):
    directory = ROOT
    for _ in range(5000):
        number = store.tree.new_number()
        store.index.inodes.put(directory, store.tree.inode(directory)._replace(links=3))
        store.index.inodes.put(number, FOLDER._replace(parent=directory))
        store.index.entries.put((directory, b"d" * 255), number)
        directory = number


def test_paths_past_the_limit_stop_a_walk_but_not_check_or_repair(store, tmp_path):
    deep_directories(store)
    assert sqstore("stats", store) and sqstore("check", store) == sqstore("repair", store) == 0
    assert "only a mount" in check(str(store)).notes[0]


def test_a_journal_cannot_have_sqlite_delete_a_file_outside_the_store(store, tmp_path):
    outside = tmp_path / "outside"
    outside.write_bytes(b"precious")
    magic, name = bytes.fromhex("d9d505f920a163d7"), os.fsencode(outside)
    header = magic + struct.pack(">5I", 0, 0, index(store).stat().st_size // 512, 512, 512)
    super_journal = bytes(4) + name + struct.pack(">2I", len(name), sum(name)) + magic
    (store / "index.db-journal").write_bytes(header.ljust(512, b"\0") + super_journal)
    sqstore("ls", store)
    assert sqstore("repair", store) == 0 and outside.exists()
