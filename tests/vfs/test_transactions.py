"""All of a change or none, true counts, and no waiting under the lock."""

import errno
import os
import threading
from itertools import pairwise
from random import Random
from types import SimpleNamespace

import pytest

from sqcodecs.policy import parse_policy
from squashfs_py.errors import UnsupportedError
from squashfs_py.host.threads import thread_pool
from squashfs_py.index.rows import ROOT, STRAY
from squashfs_py.store.format.header import digest_of
from squashfs_py.store.ledger import STEP
from squashfs_py.store.reclaim.compaction import compact
from squashfs_py.store.reclaim.plan import COMPLETE, plan
from squashfs_py.store.store import Store
from squashfs_py.store.transaction import Transaction
from squashfs_py.vfs import writeback
from squashfs_py.vfs.waiting import Patience, SharedJobs, WouldBlock
from tests.mount.calls import refused
from tests.vfs.unmounted import CHUNK, Unmounted


def rows(fs):
    return [(list(table.items()), dict(table.changes)) for table in fs.store.index.tables]


def record_count(fs):
    return len(list(fs.store.index.records.items()))


@pytest.mark.parametrize("error", [OSError, MemoryError, KeyboardInterrupt])
def test_a_transaction_that_raises_leaves_every_row_as_it_was(fs, error):
    number = fs.file(content=Random(1).randbytes(3 * CHUNK))
    folder = fs.directory(b"folder")
    fs.settle()
    fs.reopen()
    fs.attributes.change(folder, mode=0o700)
    before, ran = rows(fs), []

    def work(transaction):
        transaction.afterwards(lambda: ran.append(True))
        transaction.link((folder, b"link"), number, 5)
        transaction.rename((ROOT, b"folder"), (ROOT, b"renamed"), 5)
        transaction.unlink((ROOT, b"file"), 5)
        assert transaction.free(transaction.unlink((folder, b"link"), 5))
        assert record_count(fs) == 0
        raise error

    with pytest.raises(error):
        fs.store.change(work)
    assert rows(fs) == before and not ran


def test_a_slow_read_of_the_index_holds_up_nobody_else(fs, monkeypatch):
    number = fs.file(content=b"cold" * CHUNK)
    fs.reopen()
    database, reading, go_on = fs.store.index.database, threading.Event(), threading.Event()
    read = database.read
    monkeypatch.setattr(database, "read", lambda run: (reading.set(), go_on.wait(30), read(run))[2])
    slow = threading.Thread(target=fs.read, args=(number,))
    slow.start()
    assert reading.wait(30)
    assert fs.store.lock.mutex.acquire(timeout=10)
    fs.store.lock.mutex.release()
    go_on.set()
    slow.join()


@pytest.mark.parametrize("how", ["remove", "truncate"])
def test_a_large_file_is_released_in_steps_that_each_balance(fs, how):
    number = fs.file(content=Random(1).randbytes((STEP + 20) * CHUNK))
    fs.settle()
    if how == "remove":
        fs.namespace.remove(ROOT, b"file", is_directory=False)
    else:
        fs.attributes.change(number, size=0)
    assert record_count(fs) and fs.lifetimes.has_garbage
    fs.commit()
    fs.require_sound()
    fs.lifetimes.sweep()
    assert record_count(fs) == 0 and not fs.store.index.orphans.page()


def test_a_file_whose_header_cannot_be_read_is_deleted_now_and_released_later(fs, monkeypatch):
    def refuse(descriptor, offset, length):
        raise OSError(errno.EIO, "a bad sector")

    fs.file(content=b"some content")
    fs.settle()
    with monkeypatch.context() as patch:
        patch.setattr(fs.store.disk, "read", refuse)
        fs.namespace.remove(ROOT, b"file", is_directory=False)
        fs.commit()
        fs.lifetimes.sweep()
        assert record_count(fs) == 1 and not fs.store.index.changed
    fs.require_sound()
    fs.reopen()
    assert record_count(fs) == 0


@pytest.mark.parametrize("header", ["sound", "damaged"])
def test_a_hash_in_a_payload_makes_no_duplicate(fs, monkeypatch, header):
    second = Random(1).randbytes(2000)
    first = digest_of(second) + Random(2).randbytes(2000 - 16)
    record_id = (fs.file(b"first", first), fs.settle(), fs.store.tree.resolve(b"first").inode.head)[2]
    if header == "damaged":
        place = fs.store.records.place(record_id)
        with open(fs.store.backend.path(place.pack), "r+b") as pack:
            pack.seek(place.offset + 2)
            pack.write(b"?")
    # As if their hashes began alike, which takes a few minutes to arrange.
    monkeypatch.setattr(fs.store.hints, "equals", lambda digest: [record_id])
    number = fs.file(b"second", second)
    fs.settle()
    assert fs.vfs.inode(number).head != record_id and fs.read(number) == second
    fs.namespace.remove(ROOT, b"first", is_directory=False)


def test_a_plan_says_what_it_gains_and_is_empty_beside_a_reader(fs):
    for number in range(4):
        fs.file(b"%d" % number, Random(number).randbytes(10 * CHUNK))
    fs.settle()
    fs.compact()
    fs.namespace.remove(ROOT, b"0", is_directory=False)
    fs.commit()
    with Store(fs.path):
        assert not plan(fs.store, COMPLETE).packs
    planned = plan(fs.store, COMPLETE)
    assert 10 * CHUNK < planned.gain < 11 * CHUNK and 29 * CHUNK < planned.room < 31 * CHUNK
    compact(fs.store, COMPLETE)
    assert not {pack.number for pack in planned.packs} & set(fs.store.packs.numbers())


def test_commits_go_on_while_an_image_is_written(fs, monkeypatch):
    number = fs.file(content=b"before")
    write_image = fs.store.appender.write_image

    def commit_meanwhile(*arguments):
        fs.writing.write(number, 0, b"during")
        other = threading.Thread(target=fs.commit)
        other.start()
        other.join(30)
        assert not other.is_alive()
        write_image(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(fs.store.appender, "write_image", commit_meanwhile)
        fs.compact()
    fs.require_sound()
    with Store(fs.path) as reader:
        assert reader.content(reader.tree.inode(number).head) == b"during"


def test_orphans_that_freeing_makes_are_freed_too(fs):
    """Or a purge would take their data for alive."""
    random = Random(1)
    old = [random.randbytes(CHUNK) for _ in range(STEP + 44)]
    fs.file(b"old", b"".join(old))
    fs.settle()
    fs.file(b"new", b"".join(first[2048:] + second[:2048] for first, second in pairwise(old)))
    fs.settle()
    fs.namespace.remove(ROOT, b"old", is_directory=False)
    fs.lifetimes.sweep()
    assert record_count(fs) > STEP + 100, "most of the old chunks live on as bases"
    fs.store.change(Transaction.unlink, (ROOT, b"new"))
    fs.store.editor.free_orphans()
    assert record_count(fs) == 0


@pytest.mark.parametrize("error", [UnsupportedError("a later codec"), OSError(errno.EIO, "a bad sector")])
def test_a_patch_over_a_chunk_that_cannot_be_had_does_not_cost_other_files(fs, monkeypatch, error):
    def refuse(record_id):
        raise error

    patched = fs.file(b"patched", b"x" * 100)
    fs.commit()
    fs.writing.write(patched, 5, b"y")
    other = fs.file(b"other", b"saved")
    monkeypatch.setattr(fs.store, "content", refuse)
    if isinstance(error, OSError):
        with pytest.raises(OSError):
            fs.commit()
        assert fs.read(patched, 5, 1) == b"y"
        monkeypatch.setattr(writeback, "_BAD_FOR_GOOD", 0)
    fs.vfs.sync(other)
    with refused("EIO"):
        fs.vfs.sync(patched)
    fs.reopen()
    assert (fs.read(patched), fs.read(other)) == (b"x" * 100, b"saved")


def test_a_truncation_that_is_dropped_leaves_the_file_as_it_was(fs, monkeypatch):
    def refuse(record_id):
        raise OSError(errno.EIO, "a disk that is away for a while")

    number = fs.file(content=(content := Random(1).randbytes(CHUNK + 100)))
    fs.commit()
    fs.attributes.change(number, size=CHUNK + 10)
    with monkeypatch.context() as patch, refused("EIO"):
        patch.setattr(fs.store, "content", refuse)
        patch.setattr(writeback, "_BAD_FOR_GOOD", 0)
        fs.vfs.sync(number)
    fs.require_sound()
    assert fs.read(number) == content


def test_time_without_descriptors_does_not_count_against_a_sector(fs, monkeypatch):
    errors = [errno.EIO, errno.EMFILE]

    def refuse(record_id):
        raise OSError(errors.pop(), "a passing fault")

    number = fs.file(content=b"xxx")
    fs.commit()
    fs.writing.write(number, 1, b"y")
    with monkeypatch.context() as patch:
        patch.setattr(fs.store, "content", refuse)
        patch.setattr(writeback, "time", SimpleNamespace(monotonic=lambda: 100 - 10 * len(errors)))
        for name in "EMFILE", "EIO":
            with refused(name):
                fs.commit()
    fs.vfs.sync(number)
    assert fs.read(number) == b"xyx"


def test_closing_shared_jobs_does_not_deadlock_with_a_caller(monkeypatch):
    pool, go_on = thread_pool("test", 1), threading.Event()
    jobs = SharedJobs(pool, Patience())
    jobs.start("running", go_on.wait)
    queued = jobs.start("queued", bytes)
    closer, submit = threading.Thread(target=jobs.close, daemon=True), pool.submit

    def close_meanwhile(work):
        closer.start()
        closer.join(0.2)
        return submit(work)

    monkeypatch.setattr(pool, "submit", close_meanwhile)
    caller = threading.Thread(target=jobs.start, args=("late", bytes), daemon=True)
    caller.start()
    caller.join(10)
    go_on.set()
    closer.join(10)
    assert not caller.is_alive() and not closer.is_alive() and queued.done()


def test_a_failed_write_does_not_keep_a_pack_from_being_compacted(fs, monkeypatch):
    def refuse(descriptor, data, offset):
        raise OSError(errno.EIO, "a passing fault")

    for number in range(2):
        fs.file(b"%d" % number, Random(number).randbytes(10 * CHUNK))
    fs.settle()
    fs.compact()
    fs.namespace.remove(ROOT, b"0", is_directory=False)
    fs.commit()
    with monkeypatch.context() as patch, pytest.raises(OSError):
        patch.setattr(fs.store.disk, "write", refuse)
        compact(fs.store, COMPLETE)
    assert plan(fs.store, COMPLETE).gain > 10 * CHUNK


def test_a_draft_that_a_kill_cut_short_keeps_no_pack(fs):
    fs.file(b"saved", b"x")
    fs.commit()
    number = fs.file(b"unsaved", Random(1).randbytes(CHUNK))
    fs.flush()
    place = fs.store.records.place(fs.vfs.inode(number).head)
    path = fs.store.backend.path(place.pack)
    fs.store.close()
    os.truncate(path, place.offset + 100)
    fs._open()
    assert STRAY not in dict(fs.store.index.packs.items()).values()


def test_the_thread_that_must_stay_free_never_queues_for_cm(tmp_path):
    fs = Unmounted(tmp_path / "store", parse_policy("cm"))
    number = fs.file(content=b"a few words " * 50)
    fs.settle()
    fs.reopen()
    fs.vfs.patience.impatient_thread = threading.get_ident()
    with pytest.raises(WouldBlock):
        fs.read(number)
    fs.close()
