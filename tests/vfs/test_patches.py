"""Small writes are saved as patches, within limits, and are gone once settled."""

import errno
import os
import shutil
from pathlib import Path
from random import Random
from stat import S_IFREG

import pytest

from sqcodecs.policy import Policy
from squashfs_py import open_store
from squashfs_py.errors import DamagedError
from squashfs_py.index.features import PATCHES
from squashfs_py.index.rows import ROOT
from squashfs_py.offline.check.run import check
from squashfs_py.offline.repair.run import repair
from squashfs_py.offline.snapshots.restore import Restore
from squashfs_py.store import snapshots
from squashfs_py.store.format import patch as patch_format
from squashfs_py.store.format.header import COMMIT, DATA, IMAGE, Header, digest_of
from squashfs_py.store.format.policy_ids import DRAFT, PATCH
from squashfs_py.store.layout import size_on_disk
from squashfs_py.store.store import Store
from squashfs_py.store.transaction import Transaction
from squashfs_py.vfs import heat, patching, writeback
from squashfs_py.vfs.writing import KEEP_SIZE, PUNCH_HOLE
from tests.offline.damaging import of_kind, spoil
from tests.vfs.unmounted import CALLER, Unmounted
from tools import read_store
from tools.powercut.workloads import some_text


@pytest.fixture(autouse=True)
def without_syncs(monkeypatch):
    monkeypatch.setattr(os, "fdatasync", lambda descriptor: None)


@pytest.fixture
def new(tmp_path):
    """Closed by the test."""
    fs = Unmounted(tmp_path / "store", Policy("fast"))
    fs.store.use_feature(PATCHES)
    return fs


def stored_file(fs, content, name=b"file", shift=20):
    number, inode = fs.namespace.create(ROOT, name, S_IFREG | 0o644, CALLER)
    fs.store.change(Transaction.set_attributes, number, inode._replace(chunk_shift=shift))
    fs.writing.write(number, 0, content)
    fs.settle()
    return number


def synced(fs, number, offset, data):
    fs.writing.write(number, offset, data)
    fs.commit()


def stacks(store):
    return dict(store.index.patches.items())


def whole(store, number):
    inode = store.tree.inode(number)
    content = bytearray(inode.size)
    for offset, data in store.extents(number, inode):
        content[offset : offset + len(data)] = data
    return content


def flip(path, store, record_id, back=1):
    record = store.records.place(record_id)
    with open(f"{path}/packs/{record.pack:06}.pack", "r+b") as pack:
        pack.seek(record.offset + record.length - back)
        byte = pack.read(1)[0]
        pack.seek(-1, os.SEEK_CUR)
        pack.write(bytes([byte ^ 1]))


@pytest.mark.parametrize("seed", range(2))
def test_random_work_against_a_bytearray(new, seed, monkeypatch):
    monkeypatch.setattr(patching, "MAX_PATCHES", 6)
    monkeypatch.setattr(patching, "_FEWEST_MERGED", 2)
    fs, random, past, depths = new, Random(seed), {}, set()
    model = bytearray(random.randbytes(20000))
    number = stored_file(fs, bytes(model), shift=13)
    for step in range(500):
        action, offset = random.random(), random.randint(0, len(model) + 300)
        if action < 0.8:
            data = random.randbytes(random.choice((1, 9, 100, 100, 700))) * random.choice((1, 1, 1, 3))
            offset = len(model) if action < 0.2 else offset
            fs.writing.write(number, offset, data)
            model += bytes(max(0, offset - len(model)))
            model[offset : offset + len(data)] = data
        elif action < 0.9:
            size = max(0, len(model) + random.randint(-900, 500))
            fs.attributes.change(number, size=size)
            model = model[:size].ljust(size, b"\0")
        elif action < 0.94:
            fs.writing.allocate(number, PUNCH_HOLE | KEEP_SIZE, offset, 200)
            model[offset : offset + 200] = bytes(len(model[offset : offset + 200]))
        elif action < 0.96:
            past[snapshots.take(fs.store, f"at {step}").name] = bytes(model)
        else:
            random.choice((fs.reopen, fs.reopen, fs.compact, fs.settle))()
        if random.random() < 0.7:
            fs.commit()
            depths |= {stack.depth for stack in stacks(fs.store).values()}
        if random.random() < 0.2:
            assert fs.read(number) == model
    fs.close()
    assert depths == set(range(1, 7))
    for name, content in {None: model, **past}.items():
        with Store(fs.path, at=name) as store:
            assert whole(store, number) == content
    second = read_store.Store(Path(fs.path))
    (inode,) = (inode for name, _, inode in second.walk() if name)
    assert all(model[at : at + len(data)] == data for at, data in second.extents(number, inode))


def test_a_log_costs_little_and_stays_within_its_limits(new):
    fs, random = new, Random(1)
    number = stored_file(fs, b"", shift=16)
    lines = [random.randbytes(100) for _ in range(1500)]
    before = size_on_disk(fs.path)
    for count, line in enumerate(lines):
        synced(fs, number, None, line)
        if count % 50 == 0:
            assert len(stacks(fs.store)) <= patch_format.MAX_PATCHES
    assert size_on_disk(fs.path) - before < 800 * len(lines)
    assert fs.read(number) == b"".join(lines)
    fs.close()


def test_a_patch_over_a_patch_reads_nothing(new, monkeypatch):
    number = stored_file(new, Random(1).randbytes(1 << 20))
    synced(new, number, 0, b"first")
    with monkeypatch.context() as changed:
        changed.setattr(new.store.backend, "read", None)
        for block in range(20):
            synced(new, number, block << 12, bytes([block]) * 4096)
    assert len(stacks(new.store)) == 21
    new.close()


def test_settling_leaves_what_it_would_without_patches(tmp_path):
    def live_bytes(name, syncs):
        fs, random = Unmounted(tmp_path / name), Random(2)
        fs.store.use_feature(PATCHES)
        number = stored_file(fs, some_text(random, 60000))
        for _ in range(20):
            fs.writing.write(number, random.randrange(60000), some_text(random, 50))
            if syncs:
                fs.commit()
        assert len(stacks(fs.store)) == 20 * syncs
        if not syncs:
            fs.writing.write(number, 0, fs.read(number))
        fs.settle()
        assert not stacks(fs.store)
        lengths = [record.length for _, record in fs.store.index.records.items()]
        fs.close()
        return lengths

    assert live_bytes("patched", True) == live_bytes("whole", False)


@pytest.mark.usefixtures("without_parity")
def test_version_1_outlasts_one_small_sync_but_not_a_run_of_them(tmp_path):
    path, content = tmp_path / "store", Random(3).randbytes(100_000)

    def append(count):
        with open_store(path, "w") as store, store.open("log", "ab") as file:
            for _ in range(count):
                file.write(b"a line\n")
                file.flush()
                store.sync()
        with Store(str(path)) as store:
            return store.index.database.version, store.has_feature(PATCHES)

    with open_store(path, "w") as store:
        store.write_bytes("log", content)
    assert [append(1), append(1), append(2)] == [(1, False), (1, False), (2, True)]
    with open_store(path) as store:
        assert store.read_bytes("log") == content + b"a line\n" * 4


@pytest.mark.usefixtures("without_parity")
def test_version_1_outlasts_small_writes_that_nobody_syncs(fs):
    number = stored_file(fs, Random(3).randbytes(100_000))
    for _ in range(5):
        synced(fs, number, None, b"a line\n")  # as by the timer
    assert fs.store.index.database.version == 1


@pytest.mark.usefixtures("without_parity")
def test_version_1_outlasts_one_sync_of_many_chunks(fs, monkeypatch):
    monkeypatch.setattr(writeback, "_GROUP_BYTES", 1)
    number = stored_file(fs, Random(3).randbytes(3 << 16), shift=16)
    for position in range(3):
        fs.writing.write(number, position << 16, b"changed")
    fs.vfs.sync(number)
    assert fs.store.index.database.version == 1


@pytest.mark.usefixtures("without_parity")
def test_version_1_outlasts_readers_that_ask_for_a_commit(fs):
    number = stored_file(fs, Random(3).randbytes(100_000))
    for _ in range(3):
        fs.writing.write(number, None, b"a line\n")
        fs.vfs.commit()
    assert fs.store.index.database.version == 1


@pytest.mark.parametrize("back", [1, 9010], ids=["payload", "header"])
def test_a_chunk_that_is_still_cached_is_healed_by_a_write(new, back):
    number = stored_file(new, content := Random(3).randbytes(9000))
    new.read(number)
    flip(new.path, new.store, new.vfs.inode(number).head, back)
    synced(new, number, None, b"more")
    new.reopen()
    assert new.read(number) == content + b"more"
    new.store.close()


@pytest.fixture
def three_patches(new):
    """The store's path, the file, its records from the top down, and its content."""
    number = stored_file(new, Random(4).randbytes(9000))
    new.compact()  # or a repair would find the draft
    for offset in 10, 20, 30:
        synced(new, number, offset, b"secret %d" % offset)
    ids = [*sorted(stacks(new.store), reverse=True), min(stacks(new.store).values()).base]
    content = new.read(number)
    new.store.commit(checkpoint=True)
    new.store.close()
    return new.path, number, ids, content


@pytest.mark.parametrize("which", range(4))
@pytest.mark.parametrize("back", [1, 45], ids=["payload", "header"])
def test_one_bad_record_is_damage(three_patches, which, back):
    path, number, ids, _ = three_patches
    with Store(path) as store:
        flip(path, store, ids[which], back)
    for _ in range(2):
        with Store(path) as store, pytest.raises(DamagedError):
            whole(store, number)
        report = check(path, jobs=1)
        assert not report.sound and len(report.damaged) == 1
        repair(path)
    fs = Unmounted(path)
    with pytest.raises(DamagedError):
        fs.writing.write(number, 0, b"this could never be read")
    fs.namespace.remove(ROOT, b"file", is_directory=False)
    fs.close()


@pytest.mark.parametrize("which", range(3))
@pytest.mark.parametrize("back", [1, 45], ids=["payload", "header"])
def test_repair_saves_what_lies_under_a_damaged_patch(three_patches, which, back):
    path, number, ids, _ = three_patches
    with Store(path) as store:
        earlier = store.content(ids[which + 1])
        flip(path, store, ids[which], back)
    name = b"lost+found/inode-%d.chunk-000000" % number
    assert [repair(path).found for _ in range(2)] == [[name], []]
    with open_store(path) as store:
        assert store.read_bytes(name) == earlier


def test_damage_under_a_running_writer_is_heard_of_by_the_next_fold(new):
    number = stored_file(new, Random(4).randbytes(9000))
    synced(new, number, 10, b"first")
    synced(new, number, 20, b"second")
    flip(new.path, new.store, min(stacks(new.store)))
    new.writing.write(number, 100, bytes(6000))
    with pytest.raises(OSError, match=os.strerror(errno.EIO)):
        new.vfs.sync(number)
    with pytest.raises(DamagedError):
        new.writing.write(number, 0, b"more")
    new.store.close()


@pytest.mark.parametrize("keeps_index", [True, False])
def test_repair_keeps_patches_and_finds_nothing_lost(three_patches, keeps_index):
    path, number, _, content = three_patches
    with Store(path) as store:
        rows = stacks(store)
    if not keeps_index:
        os.remove(f"{path}/index.db")
    assert repair(path).complete
    with Store(path) as store:
        assert (stacks(store), whole(store, number)) == (rows, content)
        assert [name for name, _ in store.tree.entries(ROOT)] == [b"file"]


def salvaged_without_names(fs):
    """What a repair makes of the store, once all that could name a record is gone."""
    fs.store.commit(checkpoint=True)
    fs.store.close()
    path = Path(fs.path)
    for found in *of_kind(path, COMMIT), *of_kind(path, IMAGE):
        spoil(path, found)
    for file in path / "index.db", *path.rglob("*.parity"):
        file.unlink()
    names = repair(fs.path).found
    with open_store(path) as store:
        return [store.read_bytes(name) for name in names]


@pytest.mark.parametrize("twin", ["settled", "drafted", "patched alike", "copied"])
def test_a_nameless_file_is_salvaged_though_its_twin_was_patched_since(new, twin):
    content = Random(4).randbytes(9000)
    other = stored_file(new, content if twin != "copied" else b"", b"other")
    number = stored_file(new, content if twin != "drafted" else b"")
    new.compact()  # or a repair would find the drafts
    if twin == "drafted":
        synced(new, number, 0, content)
    if twin == "patched alike":
        synced(new, other, 10, b"first")
    synced(new, number, 10, b"first")
    if twin == "copied":
        assert new.writing.copy(number, 0, other, 0, 9000) == 9000
    synced(new, number, 20, b"second")
    contents = {new.read(other), new.read(number)}
    assert len(contents) == 2
    assert contents <= set(salvaged_without_names(new))


@pytest.mark.parametrize("position", [0, 1])
def test_each_state_that_a_snapshot_held_is_salvaged(new, position):
    number, states = stored_file(new, Random(4).randbytes(2 << 13), shift=13), []
    new.compact()
    start = position << 13
    for name in "first", "second", None:
        for offset in range(3):
            synced(new, number, start + 100 * len(states) + 10 * offset, b"changed")
        states.append(new.read(number)[start : start + (1 << 13)])
        if name:
            snapshots.take(new.store, name)
    assert [stack.depth for stack in stacks(new.store).values()] == list(range(1, 10))
    found = salvaged_without_names(new)
    assert set(states) <= set(found)
    assert len(found) == len(states) + 2  # and each chunk before any patch


def test_a_merge_keeps_the_mark_of_a_shared_base(new, monkeypatch):
    monkeypatch.setattr(patching, "MAX_PATCHES", 6)
    monkeypatch.setattr(patching.Patching, "_count_to_merge", lambda *_: 4)
    number = stored_file(new, Random(4).randbytes(9000))
    for offset in range(0, 70, 10):
        synced(new, number, offset, b"changed")
        if offset == 10:
            snapshots.take(new.store, "then")
            then = new.read(number)
    assert [stack.depth for stack in stacks(new.store).values()] == [1, 2, 3]
    new.compact()
    assert {then, new.read(number)} <= set(salvaged_without_names(new))


def test_a_snapshots_state_is_salvaged_though_the_file_was_patched_after_its_deletion(new):
    number = stored_file(new, Random(4).randbytes(2 << 13), shift=13)
    synced(new, number, 9000, b"first")
    then = new.read(number)[1 << 13 :]
    snapshots.take(new.store, "with it")
    new.vfs.hold(number)
    new.namespace.remove(ROOT, b"file", is_directory=False)
    snapshots.take(new.store, "without it")
    synced(new, number, 9010, b"second")
    assert then in salvaged_without_names(new)


@pytest.fixture
def under_a_killed_writers_patch(new, tmp_path):
    """A store whose snapshot has a patch on which lie one that was never committed, and a later one."""
    number = stored_file(new, Random(4).randbytes(9000))
    synced(new, number, 10, b"first")
    then = new.read(number)
    new.writing.write(number, 20, b"never committed")
    new.flush()
    after_crash = Unmounted(shutil.copytree(new.path, tmp_path / "crashed"), Policy("fast"))
    new.close()
    snapshots.take(after_crash.store, "then")
    synced(after_crash, number, 30, b"later")
    return after_crash, then, after_crash.read(number)


def test_a_snapshots_state_is_salvaged_from_under_a_killed_writers_patch(under_a_killed_writers_patch):
    fs, then, now = under_a_killed_writers_patch
    assert {then, now} <= set(salvaged_without_names(fs))


def test_a_snapshots_state_heals_its_equal_from_under_a_killed_writers_patch(under_a_killed_writers_patch):
    fs, then, _ = under_a_killed_writers_patch
    equal, _ = fs.namespace.create(ROOT, b"equal", S_IFREG | 0o644, CALLER)
    synced(fs, equal, 0, then)
    flip(fs.path, fs.store, fs.vfs.inode(equal).head)
    fs.directory(b"so that its commit is not the last")
    fs.commit()
    fs.store.close()
    assert repair(fs.path).complete
    with open_store(fs.path) as store:
        assert store.read_bytes("equal") == then


@pytest.mark.parametrize("extents", [patch_format.MAX_EXTENTS - 1, patch_format.MAX_EXTENTS])
def test_the_mark_counts_as_an_extent(new, extents):
    number = stored_file(new, Random(4).randbytes(9000))
    synced(new, number, 8000, b"first")
    snapshots.take(new.store, "then")
    for offset in range(extents):
        new.writing.write(number, 2 * offset, b"x")
    content = new.read(number)
    new.commit()
    assert len(stacks(new.store)) == 1 + (extents < patch_format.MAX_EXTENTS)
    new.reopen()
    assert new.read(number) == content
    new.close()


def test_a_snapshot_after_each_line_of_a_log_keeps_no_line_twice(new):
    number, random = stored_file(new, Random(4).randbytes(90_000)), Random(1)
    for line in range(50):
        synced(new, number, None, random.randbytes(100))
        snapshots.take(new.store, str(line))
    assert sum(new.store.records.place(each).length for each in stacks(new.store)) < 50 * 200
    new.close()


def test_a_restored_file_is_salvaged_though_its_twin_was_patched_since(new):
    number = stored_file(new, Random(4).randbytes(9000))
    new.compact()
    synced(new, number, 10, b"first")
    restored = new.read(number)
    snapshots.take(new.store, "then")
    new.store.change(Transaction.rename, (ROOT, b"file"), (ROOT, b"moved"), 0)
    restore = Restore(new.store, "then", [b"file"])
    restore.run(pytest.fail, lambda count: None)
    snapshots.remove(new.store, ["then", restore.undo.name])
    synced(new, number, 20, b"second")
    assert {restored, new.read(number)} <= set(salvaged_without_names(new))


def test_a_copy_reads_each_chunk_once_and_shares_all_but_the_dirty(new, monkeypatch):
    number, copy = stored_file(new, Random(5).randbytes(20 << 12), shift=12), new.file(b"copy")
    synced(new, number, 1 << 12, b"patched")
    for position in range(0, 20, 2):
        new.writing.write(number, position << 12, b"dirty")
    reading, offsets, done = new.vfs.reading, [], 0
    read = reading.read
    with monkeypatch.context() as watched:
        watched.setattr(reading, "read", lambda *where: offsets.append(where[1]) or read(*where))
        while step := new.writing.copy(number, done, copy, done, 1 << 30):
            done += step
    assert offsets == list(range(0, 20 << 12, 1 << 12))
    assert sorted(new.writeback.chunks) == [(file, at) for file in (number, copy) for at in range(0, 20, 2)]
    assert new.read(copy) == new.read(number)
    new.close()


def test_of_a_nameless_chunks_patches_only_the_newest_is_salvaged(new):
    number = stored_file(new, first := Random(4).randbytes(9000))
    for offset in range(0, 100, 10):
        synced(new, number, offset, b"changed")
    last = new.read(number)
    assert sorted(salvaged_without_names(new)) == sorted([first, last])


def test_repair_restores_a_settled_record_from_its_patches(new):
    number = stored_file(new, Random(4).randbytes(9000))
    for offset in 10, 20:
        synced(new, number, offset, b"changed")
    content = new.read(number)
    new.settle()
    flip(new.path, new.store, new.vfs.inode(number).head)
    new.store.close()
    assert repair(new.path).complete
    with Store(new.path) as store:
        assert whole(store, number) == content


def test_a_snapshot_from_before_a_lost_commit_keeps_its_settled_patches(new):
    """Repair puts back the rows of that time, but their records may be gone by now."""
    number = stored_file(new, Random(4).randbytes(9000))
    new.compact()  # or a repair would find the draft
    base = new.vfs.inode(number).head
    synced(new, number, 10, b"changed")
    content = new.read(number)
    snapshots.take(new.store, "then")
    new.directory(b"lost")
    new.commit()
    lost = of_kind(Path(new.path), COMMIT)[-1]
    place = next(found for found in of_kind(Path(new.path), DATA) if found.header.id == base)
    new.settle()
    new.store.close()
    for found in lost, place:
        spoil(Path(new.path), found)
    repair(new.path)
    with Store(new.path, at="then") as store:
        assert whole(store, number) == content


def test_a_base_from_a_copy_that_has_diverged_is_refused(tmp_path):
    first = Unmounted(tmp_path / "first", Policy("fast"))
    first.store.use_feature(PATCHES)
    first.close()
    shutil.copytree(first.path, tmp_path / "second")
    for seed, name in enumerate(("second", "first")):
        fs = Unmounted(tmp_path / name, Policy("fast"))
        number = stored_file(fs, Random(seed).randbytes(9000))
        synced(fs, number, 10, b"the same")
        ((top, stack),) = stacks(fs.store).items()
        records = fs.store.records.read(top), fs.store.records.read(stack.base)
        fs.close()
        if not seed:
            foreign = records[1]
    assert (foreign[0].id, foreign[0].size) == (records[1][0].id, records[1][0].size)
    with pytest.raises(DamagedError, match="not the one that a patch was made for"):
        list(patch_format.descend(*records[0], lambda record_id: foreign))


def test_a_file_that_holds_a_patch_is_not_taken_for_it(new):
    number = stored_file(new, Random(5).randbytes(9000))
    synced(new, number, 10, b"patched")
    header, payload = new.store.records.read(max(stacks(new.store)))
    contents = payload, header.size.to_bytes(4, "little") + payload, new.read(number)
    assert header.digest not in map(digest_of, contents)
    numbers = [stored_file(new, content, b"%d" % at) for at, content in enumerate(contents)]
    assert tuple(map(new.read, numbers)) == contents
    assert new.vfs.inode(numbers[-1]).head == new.vfs.inode(number).head
    new.close()


def _forged(record_id, below, **fields):
    patch = patch_format.Patch(record_id - 1, below, 100, 100, [(0, b"x")])._replace(**fields)
    payload, digest = patch_format.pack_patch(patch)
    return Header(
        DATA, record_id, DRAFT, PATCH, 0, patch.size, len(payload), digest, 0, (patch.base,)
    ), payload


@pytest.mark.parametrize(
    ("count", "fields", "complaint"),
    [
        (patch_format.MAX_PATCHES + 1, {}, "past the limits"),
        (1, {"kept": 101}, "passes its chunk's end"),
        (1, {"extents": [(99, b"xx")]}, "passes its chunk's end"),
        (1, {"size": 9000, "kept": 200}, "not the one"),
        (1, {"size": 9000, "extents": [(at, b"x") for at in range(1025)]}, "over 1024 extents"),
        (1, {"size": 1 << 26}, "larger than any chunk"),
    ],
)
def test_patches_past_the_limits_are_refused(count, fields, complaint):
    records = {1: (Header(DATA, 1, DRAFT, 0, 0, 100, 100, digest_of(bytes(100))), bytes(100))}
    for record_id in range(2, 2 + count):
        records[record_id] = _forged(record_id, records[record_id - 1][0].digest, **fields)
    with pytest.raises(DamagedError, match=complaint):
        list(patch_format.descend(*records[count + 1], records.__getitem__))


def test_a_file_that_is_patched_again_must_rest_for_longer(monkeypatch):
    now, settled, files = 0, 0, heat.Heat()
    monkeypatch.setattr(heat.time, "monotonic", lambda: now)
    for _ in range(100):
        files.note(7)
        assert files and 7 in files and 8 not in files
        now += 300
        settled += 7 not in files
    assert settled == 3
    now += 3600
    assert not files


def test_the_background_leaves_a_hot_file_alone(new, monkeypatch):
    monkeypatch.setattr(heat, "_FIRST_REST", 3600)
    number = stored_file(new, Random(6).randbytes(9000))
    synced(new, number, None, b"a line")
    sequence = new.store.state.sequence
    assert new.upkeep._tidy(idle=True)
    assert (len(stacks(new.store)), new.store.state.sequence, new.store.has_checkpoint) == (
        1,
        sequence,
        False,
    )
    new.writeback.heat.forget(number)
    assert new.upkeep._tidy(idle=True)
    assert (len(stacks(new.store)), new.store.has_checkpoint) == (0, True)
    new.close()


def test_room_comes_back_beside_a_hot_file(new, monkeypatch):
    monkeypatch.setattr(heat, "_FIRST_REST", 3600)
    log = stored_file(new, Random(6).randbytes(9000))
    stored_file(new, Random(7).randbytes(1 << 20), b"large")
    synced(new, log, None, b"a line")
    new.namespace.remove(ROOT, b"large", is_directory=False)
    new.commit()
    assert new.upkeep._tidy(idle=True)
    assert sum(map(new.store.backend.size, new.store.packs.numbers())) < 1 << 16
    assert len(stacks(new.store)) == 1
    new.close()


def test_the_mark_of_a_shared_base_is_an_empty_first_extent():
    patch = patch_format.Patch(1, bytes(16), 100, 90, [(5, b"x")], shares_base=True)
    payload, digest = patch_format.pack_patch(patch)
    assert payload == bytes(16) + bytes([0, 6, 90, 0, 0, 5, 1]) + b"x"
    header = Header(DATA, 2, DRAFT, PATCH, 0, 100, len(payload), digest, 0, (1,))
    assert patch_format.unpack_patch(header, payload) == patch
