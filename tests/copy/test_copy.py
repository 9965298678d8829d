"""What a copy holds, what it sends, and what it leaves."""

import errno
import itertools
import os
import subprocess
import sys
from contextlib import contextmanager, nullcontext
from random import Random

import pytest

from squashfs_py.crypto.password import Password
from squashfs_py.errors import PasswordError, StoreError
from squashfs_py.host.disk import Disk
from squashfs_py.index import schemas, tables
from squashfs_py.offline.copy import runs, sending
from squashfs_py.offline.passwords import Passwords
from squashfs_py.offline.repair.run import repair
from squashfs_py.store.format.header import PART
from squashfs_py.store.store import Store
from squashfs_py.store.writable import WritableStore
from tests.copy.pair import assert_copies, assert_refused, assert_sound, cloned, copied, on_disk, put, tree_of
from tests.frozen.samples import STORES, assert_snapshots_hold, copy_of, expected, read_by_product
from tests.offline.damaging import files_of
from tests.offline.packing import packed, prose, write_files
from tests.support import store_size
from tools.fuzz_mutations import all_records
from tools.passwords import PASSWORD, cheap_passwords, encrypting
from tools.powercut import workloads
from tools.powercut.user import User


def noise(seed, size):
    return Random(seed).randbytes(size)


def stored(store):
    with Store(str(store)) as opened:
        return {number: opened.records.read(number) for number, _ in opened.index.records.items()}


@pytest.mark.parametrize("name", STORES)
def test_every_sample_is_copied_without_encoding_anything_and_left_as_it_is(
    name, tmp_path, target, monkeypatch
):
    if name.endswith("encrypted"):
        monkeypatch.setenv("SQ_PASSWORD", PASSWORD)
    source = copy_of(name, tmp_path)
    before = files_of(source)
    copied(source, target)
    assert files_of(source) == before
    assert_sound(target)
    assert stored(target) == stored(source)
    assert not copied(source, target).changed
    (target / "index.db").unlink()
    (target / "index.db.parity").unlink(missing_ok=True)
    assert repair(str(target)).complete
    assert read_by_product(target) == expected(name)
    assert_snapshots_hold(target, name)


def test_the_copy_of_a_released_store_keeps_its_format(tmp_path, target):
    source = copy_of("v1/stores/tree", tmp_path)
    copied(source, target)
    assert_copies(put(source, new=b"new"), target)
    with Store(str(target)) as store:
        assert {store.index.database.version, *(store.packs[n].version for n in store.packs.numbers())} == {1}


def test_a_first_copy_has_no_dead_space_and_is_the_same_each_time(source, target, tmp_path):
    put(put(source, 1, gone=noise(0, 50_000), kept=prose(1, 9000)), gone=None, settle=False)
    copied(source, target)
    copied(source, tmp_path / "again")
    live = sum(len(payload) for _, payload in stored(source).values())
    assert sum(found.header.stored for found in all_records(target) if found.header.kind < PART) == live
    assert {path.name: data for path, data in on_disk(target).items()} == {
        path.name: data for path, data in on_disk(tmp_path / "again").items()
    }


def test_a_second_copy_reads_and_sends_only_what_is_new(source, target, tmp_path, monkeypatch):
    tree = write_files(tmp_path / "tree", {f"{n // 100}/{n}": b"file %d" % n for n in range(5000)})
    packed(tree, source)
    first = copied(source, target)
    (tree / "7/700").write_bytes(b"changed")
    packed(tree, source)
    reads, read_run = [], tables.Index.read_run
    with monkeypatch.context() as patch:
        patch.setattr(tables.Index, "read_run", lambda *each: reads.append(each[1]) or read_run(*each))
        second = copied(source, target)
    assert second.records == 1 and second.bytes_sent < first.bytes_sent / 5
    assert len(set(reads)) < 24  # of 80 on both sides
    before = on_disk(target)
    assert not assert_copies(source, target).changed and on_disk(target) == before


@pytest.mark.parametrize("seed", range(4))
def test_copies_follow_a_random_life(seed, tmp_path, monkeypatch):
    """The first copy is mounted and tidied in between, and is the source of a second."""
    for module in schemas, tables, runs:
        monkeypatch.setattr(module, "RUN_ROWS", 4)
    random = Random(seed)
    user, keeper, last = User(tmp_path / "a"), User(tmp_path / "b"), tmp_path / "c"
    with encrypting() if seed % 2 else nullcontext():
        user.mount()
        for turn in range(12):
            for _ in range(random.randrange(6)):
                workloads._edit(user, random)
            job = random.choice(["snapshot", "forget", "settle", "compact", "crash", "checkpoint", "commit"])
            if job == "snapshot":
                user.snapshot(f"s{turn}")
            elif job == "forget":
                user.delete_snapshot(random.choice(workloads.snapshot_names(user.tree) or ["none"]))
                user.background("sweep")
            elif job == "crash":
                user.fsync()
                user.abandon()
                user.mount()
            else:
                user.background(job)
            user.fsync()
            assert_copies(user.path, keeper.path)
            if random.random() < 0.4:
                keeper.compact()
            if random.random() < 0.5:
                assert_copies(keeper.path, last)
        user.unmount()
        for name in "index.db", "index.db.parity":
            os.unlink(os.path.join(keeper.path, name))
        assert repair(keeper.path).complete and tree_of(keeper.path) == user.tree


def test_ids_that_both_sides_gave_out_do_not_get_mixed_up(source, target):
    put(source, a=prose(1, 9000), settle=False)
    copied(source, target)
    put(target)  # which settles it
    put(source, b=prose(2, 9000), c=prose(3, 9000), settle=False)
    ours, theirs = stored(target), stored(source)
    assert any(ours[number][0].digest != theirs[number][0].digest for number in ours.keys() & theirs.keys())
    assert_copies(source, target)
    digests = {number: header.digest for number, (header, _) in theirs.items()}
    left = [found.header for found in all_records(target) if found.header.kind < PART]
    assert all(digests.get(header.id, header.digest) == header.digest for header in left)


def test_patches_arrive_over_those_that_were_sent_before(tmp_path, target):
    user = User(tmp_path)
    user.mount()
    user.create("log")
    for turn in range(5):
        user.write("log", 100 * turn, b"patch" if turn else noise(1, 200_000))
        user.fsync()
        assert assert_copies(user.path, target).records == 1
    with Store(str(target)) as store:
        assert max(stack.depth for _, stack in store.index.patches.items()) > 1
    user.unmount(settle=True)
    assert_copies(user.path, target)


def test_a_copy_does_not_grow_with_its_age(source, target):
    for turn in range(30):
        put(source, **{f"kept{turn}": noise(turn, 300), "replaced": noise(-turn - 1, 30_000)})
        copied(source, target)
    assert_copies(source, target)
    assert store_size(target) < 200_000 and len(os.listdir(target / "packs")) < 35


def test_what_filled_the_disk_makes_way_once_the_source_has_dropped_it(source, target):
    class Small(Disk):
        def write(self, descriptor, data, offset):
            if store_size(target) + len(data) > 300_000:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            super().write(descriptor, data, offset)

    copied(put(source, a=b"a"), target)
    with pytest.raises(OSError, match="No space") as raised:
        copied(put(source, huge=noise(1, 400_000)), target, disk=Small())
    assert raised.value.filename == str(target)
    assert_copies(put(source, huge=None, b=noise(2, 150_000)), target, disk=Small())


def test_a_reader_of_the_copy_keeps_what_it_sees(source, target):
    copied(put(source, old=noise(1, 200_000)), target)
    with Store(str(target)) as reader:
        assert_copies(put(source, old=None, new=b"new"), target)
        assert b"".join(data for _, data in reader.extents(*reader.tree.resolve(b"old")[1:])) == noise(
            1, 200_000
        )
    assert not copied(source, target).changed
    assert store_size(target) < 50_000


def test_parity_follows_the_source_and_else_stays_as_it_was_set(source, target):
    def percent():
        assert_copies(source, target)
        with Store(str(target)) as store:
            shapes = {store.parity.shape(number) for number in store.packs.numbers()}
            assert {shape and shape.percent for shape in shapes} == {store.parity_percent or None}
            return store.parity_percent

    assert put(source, a=b"a") and percent() is None
    assert put(source, 5, b=b"b") and percent() == 5
    assert put(target, 20) and put(source, c=b"c") and percent() == 20
    assert put(source, 0) and percent() == 0


class Killed(BaseException):
    pass


class Mortal(Disk):
    """After that many changes, it takes none."""

    def __init__(self, changes):
        self.left = changes

    def _spend(self):
        self.left -= 1
        if self.left < 0:
            raise Killed

    def write(self, descriptor, data, offset):
        if self.left == 0:
            super().write(descriptor, data[: len(data) // 2], offset)
        self._spend()
        super().write(descriptor, data, offset)

    def truncate(self, descriptor, size):
        self._spend()
        super().truncate(descriptor, size)

    def rename(self, source, target):
        self._spend()
        super().rename(source, target)

    def remove(self, path):
        self._spend()
        super().remove(path)

    def sync(self, descriptor):
        pass

    def sync_folder(self, path):
        pass


@pytest.mark.parametrize("kind", ["first", "later", "encrypting"])
def test_a_kill_leaves_the_old_state_or_the_new_and_the_next_run_goes_on(kind, source, tmp_path):
    options = {"encrypt": True, "password": Password("secret")} if kind == "encrypting" else {}
    start, old = tmp_path / "start", tree_of(put(source, 1, old=noise(0, 70_000)))
    if kind == "later":
        copied(source, start)
    new = tree_of(put(source, old=None, new=noise(1, 150_000)))
    resumed, states = 0, []
    for changes in itertools.count(0, 1 if kind == "later" else 3):
        target = tmp_path / str(changes)
        if kind == "later":
            cloned(start, target)
        try:
            with cheap_passwords():
                copied(source, target, disk=Mortal(changes), **options)
            break
        except Killed:
            pass
        with opening(options):
            try:
                states.append([old, new].index(tree_of(target)))
            except StoreError as error:
                assert kind != "later" and ("not been finished" in str(error) or "not a store" in str(error))
        with cheap_passwords():
            resumed = max(resumed, copied(source, target, **options).resumed_records)
        with opening(options):
            assert_sound(target)
            assert tree_of(target) == new and store_size(target) < 270_000
        assert len(list(target.glob("sq.id.*"))) == 1
    assert resumed == len(stored(source)) and states == sorted(states) and (1 in states or kind != "later")


@contextmanager
def opening(options):
    with pytest.MonkeyPatch.context() as patch:
        if options:
            patch.setenv("SQ_PASSWORD", "secret")
        yield


def test_what_an_earlier_try_left_is_verified_and_no_writer_takes_it_for_a_store(source, target):
    put(source, a=noise(1, 150_000))
    with pytest.raises(Killed):
        copied(source, target, disk=Mortal(8))
    for attempt in lambda: WritableStore(str(target), create=True), lambda: repair(str(target)):
        with pytest.raises(StoreError, match="not been finished"):
            attempt()
    with open(target / "packs/000001.pack", "r+b") as pack:
        pack.seek(2000)
        pack.write(b"rot")
    report = assert_copies(source, target)
    assert report.records and report.resumed_records


def test_a_read_only_source(source, target):
    put(source, a=b"a")
    script = 'mount --bind -o ro "$0" "$0" && "$2" copy "$0" "$1" && "$2" copy "$0" "$1"'
    sqstore = os.path.join(os.path.dirname(sys.executable), "sqstore")
    done = subprocess.run(
        ["unshare", "-m", "sh", "-c", script, source, target, sqstore],
        capture_output=True,
        timeout=60,
        check=True,
    )
    assert done.stdout.endswith(b"up to date\n") and tree_of(target) == tree_of(source)


class TestEncryption:
    @pytest.fixture(autouse=True)
    def cheap(self):
        with cheap_passwords():
            yield

    def test_a_plain_store_gets_an_encrypted_copy(self, source, target, monkeypatch):
        secret = noise(1, 3000)
        put(source, 1, telltale=secret)
        copied(source, target, encrypt=True, password=Password("secret"))
        put(source, later=secret[::-1])
        assert_refused(source, target, "add --encrypt")
        assert_refused(source, target, "wrong password", encrypt=True, password=Password("other"))
        assert copied(source, target, encrypt=True, password=Password("secret")).records == 1
        everything = b"".join(files_of(target).values())
        assert not any(part in everything for part in (secret[:20], secret[::-1][:20], b"telltale"))
        files = tree_of(source)
        monkeypatch.setenv("SQ_PASSWORD", "secret")
        assert_sound(target)
        assert tree_of(target) == files

    def test_a_plain_copy_is_not_taken_for_an_encrypted_one(self, source, target):
        copied(put(source, a=b"a"), target)
        assert_refused(source, target, "not encrypted", encrypt=True, password=Password("secret"))

    def test_an_encrypted_store_is_never_copied_into_a_plain_one(self, source, target):
        copied(put(source, a=b"a"), target, encrypt=True, password=Password("secret"))
        assert_refused(target, source, "not encrypted", password=(typed := Password("secret")))
        typed.wants_encryption = False  # as at a terminal
        assert_refused(target, source, "not encrypted", password=typed)

    def test_passwords_follow_the_source(self, source, target, monkeypatch):
        monkeypatch.setenv("SQ_PASSWORD", "old")
        copied(put(source, a=b"a"), target)
        Passwords(str(source), Password()).change(Password("new"))
        monkeypatch.setenv("SQ_PASSWORD", "new")
        assert_copies(source, target)
        with pytest.raises(PasswordError):
            Store(str(target), password=Password("old"))
        Passwords(str(target), Password()).add(Password("the keeper's"))
        assert "now has the passwords of" in assert_copies(source, target).notes[0]
        assert (target / "sq.key").read_bytes() == (source / "sq.key").read_bytes()

    def test_what_a_plain_try_left_does_not_stay(self, source, target):
        put(source, a=noise(1, 150_000))
        with pytest.raises(Killed):
            copied(source, target, disk=Mortal(8))
        copied(source, target, encrypt=True, password=Password("secret"))
        assert noise(1, 100)[:40] not in b"".join(files_of(target).values())


def test_a_chain_of_bases_is_not_held_past_the_limits(source, target, monkeypatch):
    text = noise(1, 1500).hex().encode()
    put(source, old=text)
    put(source, new=text + b"one more line")
    put(source, old=None)
    assert any(header.bases for header, _ in stored(source).values())
    with monkeypatch.context() as patched:
        patched.setattr(sending, "_CHAIN_BYTES", max(len(payload) for _, payload in stored(source).values()))
        with pytest.raises(StoreError, match="past the limits on context"):
            copied(source, target)
    assert_copies(source, target)
