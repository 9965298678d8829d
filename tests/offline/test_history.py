"""Comparing, restoring and pricing snapshots, held against plain walks; and packing a tree day after day."""

import errno
import os
import random
import shutil
from stat import S_IFMT, S_ISDIR, S_ISREG

import pytest

from squashfs_py.errors import StoreError
from squashfs_py.offline.check.run import check
from squashfs_py.offline.jobs import run_job
from squashfs_py.offline.pack.dry_run import dry_run
from squashfs_py.offline.snapshots import restore as restoring
from squashfs_py.offline.snapshots.diff import differences
from squashfs_py.offline.snapshots.holdings import freed_by_deleting
from squashfs_py.store import snapshots
from squashfs_py.store.store import Store
from squashfs_py.store.writable import WritableStore
from tests.offline.packing import MIB, contents, describe_store, inode_at, packed, prose, write_files
from tests.store.test_snapshots import change_something, past_rows
from tests.support import describe_tree, run
from tests.vfs.unmounted import Unmounted

DAYS = 5


def fail(path, reason):
    raise AssertionError((path, reason))


def seen(store):
    """For each path: its type, bytes, mode, time, and the first of its names."""
    found, first_names = {}, {}
    for path, number, inode in store.tree.walk():
        content = bytearray(inode.size if S_ISREG(inode.mode) else 0)
        for offset, data in store.extents(number, inode) if content else ():
            content[offset : offset + len(data)] = data
        found[path] = (
            S_IFMT(inode.mode),
            content,
            inode.mode,
            inode.mtime,
            first_names.setdefault(number, path),
        )
    return found


def seen_at(path, name=None):
    with Store(str(path), at=name) as store:
        return seen(store)


def restore(path, name, *paths, advance=lambda count: None, complain=fail):
    with WritableStore(str(path)) as store:
        job = restoring.Restore(store, name, paths)
        job.run(complain, advance)
    return job


def require_sound(path):
    report = check(str(path), jobs=1)
    assert report.sound and not report.leaked_records, vars(report)


@pytest.fixture(scope="module", params=range(4))
def lived_in(request, tmp_path_factory):
    """A store with the snapshots "0", "1" and so on, and random changes around them."""
    fs, dice, held = Unmounted(tmp_path_factory.mktemp("history") / "store"), random.Random(request.param), []
    for day in range(DAYS + 1):
        for _ in range(dice.choice([3, 25]) if day else 50):
            change_something(fs, dice, held)
        if day == 2:
            fs.settle()
        if day < DAYS:
            snapshots.take(fs.store, str(day))
    fs.reopen()
    fs.close()
    return fs.path


@pytest.fixture
def history(lived_in, tmp_path):
    return shutil.copytree(lived_in, tmp_path / "store")


def test_diff_finds_what_two_walks_do(lived_in):
    def change(old, new):
        if not old or not new:
            return "added" if new else "removed"
        if old[:2] != new[:2]:
            return "type" if old[0] != new[0] else "content"
        return "metadata" if old[2] != new[2] or (old[3] != new[3] and not S_ISDIR(old[0])) else None

    with Store(lived_in) as store:
        moments = [(each, seen(each)) for each in (*map(store.at, store.snapshots.all()), store)]
        for old, before in moments:
            for new, after in moments:
                expected = [(path, change(before.get(path), after.get(path))) for path in before | after]
                found = [(each.node.path, each.change) for each in differences(old, new, fail)]
                assert sorted(found) == sorted(each for each in expected if each[1])


def test_restore_gives_each_state_back_and_can_be_undone(history):
    states = {name: seen_at(history, name) for name in "0314"}
    for name, state in states.items():
        before = seen_at(history)
        undo = restore(history, name).undo.name
        assert (seen_at(history), seen_at(history, undo)) == (state, before)
    restore(history, undo)
    assert seen_at(history) == before
    assert {name: seen_at(history, name) for name in states} == states
    require_sound(history)


def test_restoring_a_path_leaves_the_other_files(history):
    wanted = seen_at(history, "0")
    for top in [path for path in wanted if path and b"/" not in path][:3]:
        now = seen_at(history)
        restore(history, "0", top)
        expected = {path: row[:4] for path, row in now.items() if path.split(b"/")[0] != top}
        expected |= {path: row[:4] for path, row in wanted.items() if path.split(b"/")[0] == top}
        assert {path: row[:4] for path, row in seen_at(history).items()} == expected
    require_sound(history)


def test_an_interrupted_restore_leaves_whole_files_and_goes_on(history, monkeypatch):
    monkeypatch.setattr(restoring, "_MAX_UNCOMMITTED", 1)
    before, wanted = seen_at(history), seen_at(history, "0")
    steps = iter(range(6))

    def advance(count):
        if next(steps, None) is None:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        restore(history, "0", advance=advance)
    for path, row in seen_at(history).items():
        assert row[:2] in [state[path][:2] for state in (before, wanted) if path in state]
    restore(history, "0")
    assert seen_at(history) == wanted
    require_sound(history)


def test_list_foretells_what_deleting_frees(history):
    def records(store):
        return {record_id: record.length for record_id, record in store.index.records.items()}

    with WritableStore(str(history)) as store:
        for name in "20413":
            before, foretold = records(store), freed_by_deleting(store)[store.snapshots.get(name).number]
            snapshots.remove(store, [name])
            store.editor.free_orphans()
            assert sum(before[each] for each in before.keys() - records(store).keys()) == foretold


def test_a_path_comes_back_with_its_folders_and_under_their_policy(tmp_path):
    tree, store = write_files(tmp_path / "tree", {"a/b/c": b"c" * 99, "a/b/d": b"d"}), tmp_path / "store"
    packed(tree, store, snapshot="old")
    shutil.rmtree(tree / "a/b")
    os.setxattr(tree / "a", "user.sq.policy", b"bzip2")
    packed(write_files(tree, {"a/e": b"e"}), store, delete=True)
    restore(store, "old", b"a/b/c")
    assert contents(store) == {"a": None, "a/b": None, "a/b/c": b"c" * 99, "a/e": b"e"}
    assert inode_at(store, "a/b/c").policy == inode_at(store, "a/e").policy != 0
    require_sound(store)


def test_snapshots_that_are_taken_one_by_one_leave_few_packs(tmp_path):
    packed(write_files(tmp_path / "tree", {"a": b"a"}), store := tmp_path / "store")
    for number in range(40):
        run_job(str(store), "snapshot create", {"name": str(number)})
    assert len([*store.glob("packs/*.pack")]) < 25
    assert seen_at(store, "0") == seen_at(store, "39") == seen_at(store)


def test_a_refused_restore_changes_nothing(tmp_path):
    store = tmp_path / "store"
    packed(write_files(tmp_path / "old", {"a/b": b"b"}), store, snapshot="old")
    packed(write_files(tmp_path / "new", {"a": b"a"}), store, delete=True)
    for path, number in (b"missing", errno.ENOENT), (b"a/b", errno.ENOTDIR):
        with pytest.raises(OSError) as caught:
            restore(store, "old", path)
        assert caught.value.errno == number
    with Store(str(store)) as opened:
        assert len(opened.snapshots) == 1


@pytest.fixture
def tree(tmp_path):
    top = write_files(
        tmp_path / "tree", {"d/small": b"small", "big": prose(1, MIB + 9), "empty": b"", "a": b"a"}
    )
    os.link(top / "a", top / "b")
    os.link(top / "big", top / "d/big")
    os.symlink("d", top / "link")
    os.link(top / "link", top / "link2", follow_symlinks=False)
    return top


def as_tar(tree):
    run("tar", "--format=posix", "--sort=name", "-cf", tree.with_suffix(".tar"), "-C", tree, ".")
    return tree.with_suffix(".tar")


WAYS = {
    "reread": (lambda tree: tree, {"reread": True}),
    "tar": (as_tar, {}),
    "epoch": (as_tar, {"epoch": 2**62}),
}


@pytest.mark.parametrize("way", WAYS)
def test_packing_again_rewrites_no_row(tmp_path, tree, way):
    source, options = WAYS[way]
    for name in "12":
        packed(source(tree), tmp_path / "store", delete=True, snapshot=name, **options)
    with Store(str(tmp_path / "store")) as store:
        assert past_rows(store) == []
    assert describe_store(tmp_path / "store") == describe_tree(tree)


@pytest.mark.parametrize("way", WAYS)
def test_each_snapshot_of_a_mirror_is_that_days_tree(tmp_path, tree, way):
    source, options = WAYS[way]
    days = [
        "true",
        "cp -p b c && mv c b && rm link2",  # equal files that are linked no more
        "ln -f a b && ln a aa && touch d/small",
        "rm b d/big && chmod 600 empty",
        "printf x | dd of=big bs=1 seek=1048577 conv=notrunc && ln -sfn e link",
        "rm -r d a && mkdir a && cp -p aa d",
    ]
    store, expected = tmp_path / "store", {}
    for day, command in enumerate(days):
        run("sh", "-c", command, cwd=tree)
        foreseen = packed(source(tree), store, delete=True, how=dry_run, **options).deleted
        assert packed(source(tree), store, delete=True, snapshot=str(day), **options).deleted == foreseen
        assert describe_store(store) == describe_tree(tree)
        expected[str(day)] = seen_at(store)
    assert {name: seen_at(store, name) for name in expected} == expected
    run_job(str(store), "snapshot delete", {"names": [*expected]})
    require_sound(store)


def test_an_archive_may_link_to_an_unchanged_file_in_place_of_a_folder(tmp_path):
    tree, store = write_files(tmp_path / "tree", {"a": b"a", "b/inner": b"inner"}), tmp_path / "store"
    packed(as_tar(tree), store)
    run("sh", "-c", "rm -r b && ln a b", cwd=tree)
    assert not packed(as_tar(tree), store, delete=True).skipped
    assert describe_store(store) == describe_tree(tree)


def test_a_run_that_fails_takes_no_snapshot_and_a_taken_name_packs_nothing(tmp_path):
    def interrupt(size):
        raise KeyboardInterrupt

    tree, store = write_files(tmp_path / "tree", {"a": b"a"}), tmp_path / "store"
    with pytest.raises(KeyboardInterrupt):
        packed(tree, store, snapshot="day", on_progress=interrupt)
    assert packed(tree, store, snapshot="day").snapshot == "day"
    with pytest.raises(StoreError, match="exists"):
        packed(write_files(tree, {"b": b"b"}), store, snapshot="day")
    assert contents(store) == {"a": b"a"}
