"""The core of snapshots, without a mount: what they see never changes, and the books balance."""

import errno
import random
import sqlite3
from contextlib import closing, suppress
from stat import S_ISDIR, S_ISREG

import pytest

from squashfs_py.errors import DamagedIndexError, StoreError, UnsupportedError
from squashfs_py.index import features, schemas
from squashfs_py.index.rows import MAX_TIME, ROOT
from squashfs_py.offline.site import Site
from squashfs_py.store import layout, snapshots, writable
from squashfs_py.store.format.policy_ids import DRAFT
from squashfs_py.store.past import keeper, view
from squashfs_py.store.store import Store
from squashfs_py.store.writable import WritableStore
from tests.vfs.unmounted import BACKGROUND_WORK, CHUNK, Unmounted


@pytest.fixture
def fs(tmp_path):
    unmounted = Unmounted(tmp_path / "store")
    yield unmounted
    unmounted.close()


def picture(store):
    """All that a user can see of a tree."""
    return {
        node.path: (node.number, node.inode[:9], S_ISREG(node.inode.mode) and [*store.extents(*node[1:])])
        for node in store.tree.walk()
    }


def at(fs, name):
    return fs.store.at(fs.store.snapshots.get(name))


def past_rows(store):
    return [row for schema in schemas.PAST_SCHEMAS for row in store.index.tables[schema.number].items()]


def version_of(path):
    with closing(sqlite3.connect(f"{path}/index.db")) as database:
        return database.execute("PRAGMA user_version").fetchone()[0]


def change_something(fs, dice, held):
    nodes = list(fs.store.tree.walk())
    folder = dice.choice([node.number for node in nodes if S_ISDIR(node.inode.mode)])
    name = b"%d" % dice.randrange(8)
    files = [node.number for node in nodes if S_ISREG(node.inode.mode)] + held
    file = dice.choice(files) if files else None
    old = dice.choice(nodes)
    parent, _, old_name = old.path.rpartition(b"/")
    parent = fs.store.tree.resolve(parent).number
    data = dice.randbytes(4) * dice.randrange(3 * CHUNK // 4)
    actions = [
        lambda: fs.file(name, data, folder),
        lambda: fs.file(name, data, folder),
        lambda: fs.directory(name, folder),
        lambda: old.path and fs.namespace.remove(parent, old_name, is_directory=S_ISDIR(old.inode.mode)),
        lambda: old.path and fs.namespace.rename(parent, old_name, folder, name, dice.choice([0, 2])),
        lambda: fs.attributes.change(old.number, mode=dice.randrange(0o777)),
    ]
    if file:
        actions += [
            lambda: fs.writing.write(file, dice.randrange(6 * CHUNK), data),
            lambda: fs.writing.write(file, dice.randrange(6 * CHUNK), data[:9], touch=False),
            lambda: fs.attributes.change(file, size=dice.randrange(5 * CHUNK)),
            lambda: fs.writing.copy(file, 0, dice.choice(files), 8 * CHUNK, 2 * CHUNK),
            lambda: fs.namespace.link(file, folder, name),
            lambda: (fs.vfs.hold(file), held.append(file)),
            lambda: held and fs.vfs.let_go(held.pop(0)),
        ]
    with suppress(OSError):
        dice.choice(actions)()


@pytest.mark.parametrize("seed", range(6))
def test_a_snapshot_never_changes(fs, seed, monkeypatch):
    monkeypatch.setattr(keeper, "STEP", 3)
    monkeypatch.setattr(view, "RUN_ROWS", 2)
    dice, held, expected = random.Random(seed), [], {}
    for step in range(260):
        roll = dice.random()
        if roll < 0.08:
            snapshots.take(fs.store, f"s{step}")
            expected[f"s{step}"] = picture(fs.store)
        elif roll < 0.12 and expected:
            name = dice.choice([*expected, *[*expected][-1:] * 3])
            snapshots.remove(fs.store, [name])
            del expected[name]
        elif roll < 0.14:
            fs.lifetimes.sweep()
        elif roll < 0.19:
            work = dice.choice(BACKGROUND_WORK)
            held *= work is not Unmounted.reopen
            work(fs)
        else:
            change_something(fs, dice, held)
        if roll < 0.19 and step % 3 == 0:
            assert {name: picture(at(fs, name)) for name in expected} == expected
    fs.reopen()
    fs.settle()
    assert {name: picture(at(fs, name)) for name in expected} == expected
    assert DRAFT not in {record.policy_id for _, record in fs.store.index.records.items()}
    assert not fs.store.index.unsettled.page()
    snapshots.remove(fs.store, expected)
    fs.lifetimes.sweep()
    assert (past_rows(fs.store), fs.store.index.snapshots.page()) == ([], [])


def test_a_file_that_is_deleted_but_open_stays_whole_in_older_snapshots(fs):
    number = fs.file(b"file", b"abcd" * CHUNK)
    snapshots.take(fs.store, "before")
    before = picture(fs.store)
    fs.vfs.hold(number)
    fs.namespace.remove(ROOT, b"file", is_directory=False)
    snapshots.take(fs.store, "after")
    fs.writing.write(number, 2 * CHUNK, b"changed")
    fs.commit()
    fs.vfs.let_go(number)
    assert (picture(at(fs, "before")), [*picture(at(fs, "after"))]) == (before, [b""])
    snapshots.remove(fs.store, ["before"])
    fs.lifetimes.sweep()
    assert not fs.store.index.records.page()


def test_a_temporary_file_leaves_only_its_folders_times(fs):
    snapshots.take(fs.store)
    fs.file(b"temporary", b"data")
    fs.namespace.remove(ROOT, b"temporary", is_directory=False)
    assert [key[0] for key, _ in past_rows(fs.store)] == [ROOT]


def test_a_name_goes_with_the_last_snapshot_that_had_it(fs):
    snapshots.take(fs.store, "before")
    fs.file(b"passing", b"data")
    snapshots.take(fs.store, "during")
    fs.namespace.remove(ROOT, b"passing", is_directory=False)
    snapshots.remove(fs.store, ["during"])
    fs.lifetimes.sweep()
    assert fs.store.index.past_entries.page() == []
    assert [*picture(at(fs, "before"))] == [b""]


@pytest.mark.parametrize("error", [OSError(errno.EIO, "bad sector"), DamagedIndexError("bad run")])
def test_a_sweep_that_fails_does_not_keep_deleted_files(fs, monkeypatch, error):
    def fail(*_):
        raise error

    snapshots.take(fs.store, "old")
    number = fs.file(b"large", b"abcd" * CHUNK * 70)  # too long to go with its name
    fs.commit()
    fs.namespace.remove(ROOT, b"large", is_directory=False)
    snapshots.remove(fs.store, ["old"])
    assert fs.store.tree.find(number)
    with monkeypatch.context() as patch:
        patch.setattr(keeper.Keeper, "sweep", fail)
        fs.reopen()
        assert fs.store.snapshots.unswept() and not fs.store.index.records.page()
    fs.reopen()
    assert not fs.store.snapshots.unswept()


def test_a_long_sweep_saves_the_index_as_it_goes(fs, monkeypatch):
    files = [fs.file(b"%d" % number) for number in range(3 * keeper.STEP)]
    snapshots.take(fs.store, "old")
    for number in files:
        fs.attributes.change(number, 0o600)
    snapshots.remove(fs.store, ["old"])
    fs.store.commit(checkpoint=True)
    monkeypatch.setattr(writable, "_CHECKPOINT_MEMORY", 0)
    left = []

    def look():
        saved = layout.open_index(fs.path, 1 << 20)
        with closing(saved.database):
            left.append(len(list(saved.past_inodes.items())))

    Site(fs.store, look).sweep()
    assert left[0] > left[1] > left[2] > 0


def test_a_page_finds_the_names_behind_many_newer_ones(fs):
    old = fs.file(b"z")
    snapshots.take(fs.store, "one")
    for name in range(40):
        fs.file(b"%d" % name)
    assert fs.vfs.view(at(fs, "one").index.entries.page, (ROOT, b""), (ROOT + 1, b""), 2) == [
        ((ROOT, b"z"), old)
    ]


def test_the_view_of_a_deleted_snapshot_is_stale(fs):
    snapshots.take(fs.store, "name")
    old = at(fs, "name")
    snapshots.remove(fs.store, ["name"])
    snapshots.take(fs.store, "name")
    with pytest.raises(OSError) as raised:
        old.tree.inode(ROOT)
    assert raised.value.errno == errno.ESTALE


@pytest.mark.parametrize("name", ["", ".", "..", "a/b", "a\0b", "x" * 256, "\ud800", "taken"])
def test_a_bad_name_is_refused(fs, name):
    snapshots.take(fs.store, "taken")
    with pytest.raises(StoreError, match="snapshot"):
        snapshots.take(fs.store, name)
    assert len(fs.store.snapshots) == 1


def test_names_by_time_never_clash(fs):
    names = [snapshots.take(fs.store, when=10**18, prefix="auto-").name for _ in range(2)]
    assert names == ["auto-2001-09-09T014640Z", "auto-2001-09-09T014640Z.2"]


def test_a_time_past_the_formats_range_is_clamped(fs):
    snapshots.take(fs.store, "late", when=10**30)
    fs.reopen()
    assert fs.store.snapshots.get("late").time == MAX_TIME


@pytest.mark.usefixtures("without_parity")
def test_only_a_snapshot_upgrades_a_store(fs):
    fs.file(b"file", b"data")
    fs.settle()
    with pytest.raises(StoreError):
        snapshots.take(fs.store, "..")
    assert version_of(fs.path) == 1
    snapshots.take(fs.store, "first")
    assert version_of(fs.path) == 2
    with Store(fs.path, at="first") as store:
        assert picture(store) == picture(fs.store)


@pytest.mark.parametrize("checkpoint", [False, True])
def test_an_unknown_feature_is_refused_by_name(tmp_path, checkpoint):
    with WritableStore(str(tmp_path), create=True) as store:
        store.use_feature(b"holograms")
        store.commit(checkpoint=checkpoint)
    assert b"holograms" not in features.KNOWN
    with pytest.raises(UnsupportedError, match="feature 'holograms' is from a later release"):
        Store(str(tmp_path))
