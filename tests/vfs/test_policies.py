"""A folder's policy governs all below it that has none of its own."""

import os
import random
from stat import S_IFREG, S_ISDIR

import pytest

from sqcodecs.policy import Policy
from squashfs_py import open_store
from squashfs_py.index.rows import ROOT
from squashfs_py.offline.rewrite.settle import settle
from squashfs_py.store import inheritance, snapshots
from squashfs_py.store.format.policy_ids import DEFAULT, EXPLICIT, FAST, MAX
from squashfs_py.store.own_xattrs import ALGORITHM, POLICY
from squashfs_py.store.store import Store
from squashfs_py.store.writable import WritableStore
from squashfs_py.vfs import policies
from squashfs_py.vfs.namespace import EXCHANGE
from tests.support import run
from tests.vfs.unmounted import CALLER, Unmounted


def text(seed):
    return b"".join(random.Random(seed).choices([b"one ", b"two ", b"three\n"], k=600))


def shown(fs, *numbers):
    return [fs.vfs.extended.get(number, POLICY) for number in numbers]


def algorithms(fs, *numbers):
    return [fs.vfs.extended.get(number, ALGORITHM) for number in numbers]


def encoded_under(store, path):
    node = store.tree.resolve(path)
    return {store.records.place(each).policy_id for _, each in store.tree.chunks(node.number, node.inode)}


@pytest.fixture
def slowly(monkeypatch):
    """Every tree is too large to be done within the call that changes its policy."""
    monkeypatch.setattr(inheritance, "STEP", 2)
    monkeypatch.setattr(policies, "_FEW_STEPS", 0)


def test_setting_changing_and_removing_reach_what_was_there(fs):
    top = fs.directory(b"top")
    below, apart = fs.directory(b"below", top), fs.directory(b"apart", top)
    files = [fs.file(b"%d" % at, text(at), folder) for at, folder in enumerate((below, top, apart))]
    fs.extended.set(files[1], POLICY, b"lz4")
    fs.extended.set(apart, POLICY, b"lzw")
    fs.settle()
    before = [fs.stat(number) for number in (below, *files)]
    for name in b"bzip2", b"deflate":
        fs.extended.set(top, POLICY, name)
        assert shown(fs, below, *files) == [name, name, b"lz4", b"lzw"]
        assert algorithms(fs, *files) == [name, b"lz4", b"lzw"]
    fs.extended.remove(top, POLICY)
    assert shown(fs, top, below, *files) == [None, None, None, b"lz4", b"lzw"]
    fs.settle()
    assert encoded_under(fs.store, b"top/below/0") == {DEFAULT}
    assert ([fs.stat(number) for number in (below, *files)], fs.read(files[0])) == (before, text(0))


def test_without_a_policy_a_file_goes_back_to_the_mounts_profile_though_it_is_written_to(tmp_path):
    fs = Unmounted(tmp_path / "store", Policy("fast"))
    fs.extended.set(ROOT, POLICY, b"default")
    number = fs.file(content=text(0) * 3)
    fs.settle()
    assert encoded_under(fs.store, b"file") == {DEFAULT}
    fs.extended.remove(ROOT, POLICY)
    fs.writing.write(number, 0, b"changed")
    fs.settle()
    assert (encoded_under(fs.store, b"file"), fs.store.index.unsettled.page()) == ({FAST}, [])
    fs.close()


def test_a_file_that_loses_its_own_policy_gets_its_folders(fs):
    older = fs.directory(b"older")
    for at in range(100):
        fs.directory(b"%d" % at)
    files = [fs.file(name, text(0)) for name in (b"a", b"b")]
    newer = fs.directory(b"newer")
    for number, name, folder, policy in zip(
        files, (b"a", b"b"), (older, newer), (b"lzw", b"bzip2"), strict=True
    ):
        fs.extended.set(folder, POLICY, policy)
        fs.extended.set(number, POLICY, b"lz4")
        fs.namespace.rename(ROOT, name, folder, name)
        assert algorithms(fs, number) == [b"lz4"]
        fs.extended.remove(number, POLICY)
        assert shown(fs, number) == algorithms(fs, number) == [policy]


def test_a_further_name_gives_a_policy_but_takes_none_away(fs):
    plain, one, other = (fs.directory(name) for name in (b"plain", b"one", b"other"))
    fs.extended.set(one, POLICY, b"lzw")
    fs.extended.set(other, POLICY, b"lz4")
    number = fs.file(b"a", text(0), one)
    fs.namespace.link(number, plain, b"a")
    fs.namespace.rename(plain, b"a", ROOT, b"a")
    fs.namespace.remove(ROOT, b"a", is_directory=False)
    assert shown(fs, number) == [b"lzw"]
    fs.namespace.link(number, other, b"a")
    fs.namespace.remove(one, b"a", is_directory=False)
    assert algorithms(fs, number) == [b"lz4"]
    fs.namespace.link(number, plain, b"a")
    fs.namespace.remove(other, b"a", is_directory=False)
    assert shown(fs, number) == [None]
    unnamed, _ = fs.namespace.create(one, None, S_IFREG, CALLER, hold=True)
    fs.namespace.link(unnamed, plain, b"b")
    assert shown(fs, unnamed) == [None]


def test_a_move_between_equal_policies_leaves_nothing_to_do(fs, slowly):
    one, other = fs.directory(b"one"), fs.directory(b"other")
    for folder in one, other:
        fs.extended.set(folder, POLICY, b"lzw")
    fs.file(b"file", text(0), fs.directory(b"tree", one))
    fs.settle()
    fs.namespace.rename(one, b"tree", other, b"tree")
    assert not fs.store.index.unsettled.page() and not fs.store.editor.inheritance.is_owed


@pytest.mark.parametrize("seed", range(4))
def test_any_changes_amid_the_walk_end_under_the_nearest_policy(fs, slowly, seed):
    rng = random.Random(seed)
    for _ in range(300):
        nodes = list(fs.store.tree.walk())
        names = [key for key, _ in fs.store.index.entries.items()] or [(ROOT, b"none")]
        folder = rng.choice([node.number for node in nodes if S_ISDIR(node.inode.mode)])
        number, name = rng.choice(nodes).number, b"%d" % rng.randrange(12)
        try:
            match rng.randrange(10):
                case 0:
                    fs.directory(name, folder)
                case 1 | 2:
                    fs.file(name, b"", folder)
                case 3:
                    fs.extended.set(rng.choice((number, folder)), POLICY, rng.choice((b"fast", b"max")))
                case 4:
                    fs.extended.remove(rng.choice((number, folder)), POLICY)
                case 5:
                    fs.namespace.rename(*rng.choice(names), folder, name)
                case 6:
                    fs.namespace.rename(*rng.choice(names), *rng.choice(names), EXCHANGE)
                case 7 if rng.random() < 0.1:
                    fs.reopen()
                case 8 if rng.random() < 0.4:
                    require_nearest_policies(fs)
                case _:
                    for _ in range(rng.randrange(6)):
                        fs.store.change(fs.store.editor.inheritance.step)
        except OSError as error:
            assert error.strerror == os.strerror(error.errno)
    require_nearest_policies(fs)


def require_nearest_policies(fs):
    fs.policies.finish_passing_down()
    held = {}
    for path, _, inode in fs.store.tree.walk():
        above = held[path.rpartition(b"/")[0]] if path else 0
        assert inode.policy & EXPLICIT or inode.policy == above, path
        held[path] = inode.policy & ~EXPLICIT


@pytest.mark.usefixtures("without_parity")
def test_a_later_writer_finishes_what_was_cut_off_and_the_store_keeps_its_format(fs, slowly):
    top = fs.directory(b"top")
    for folder in top, fs.directory(b"z", top):
        for at in range(4):
            fs.file(b"%d" % at, text(at), folder)
    fs.settle()
    fs.extended.set(top, POLICY, b"fast")
    for _ in range(3):
        fs.store.change(fs.store.editor.inheritance.step)
    fs.vfs.close()
    fs.require_sound()
    with WritableStore(fs.path) as store:
        assert store.tree.resolve(b"top/z/3").inode.policy == 0
        settle(store)
    fs._open()
    assert [encoded_under(fs.store, path) for path in (b"top/0", b"top/z/3")] == [{FAST}, {FAST}]
    assert not fs.store.index.unsettled.page() and not fs.store.index.features.page()


def test_sqpack_python_and_recompress_agree(tmp_path):
    source, path = tmp_path / "source", str(tmp_path / "store")
    for at, name in enumerate(("kept/below/a", "kept/b", "loose/below/c", "loose/d")):
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        (source / name).write_bytes(text(at))
    run("sqpack", source, path)
    os.setxattr(source / "kept", POLICY, b"max")
    os.link(source / "kept/b", source / "b")
    run("sqpack", source, path)
    with Store(path) as store:
        assert [encoded_under(store, name) for name in (b"kept/below/a", b"b")] == [{MAX}, {MAX}]
    with open_store(path, "w") as opened:
        opened.rename("loose", "kept/loose")
        opened.rename("kept/below", "below")
    with Store(path) as store:
        assert [encoded_under(store, name) for name in (b"below/a", b"kept/loose/below/c")] == [
            {DEFAULT},
            {MAX},
        ]
    run("sqstore", "recompress", path, "--profile", "fast")
    with Store(path) as store:
        assert [encoded_under(store, name) for name in (b"below/a", b"kept/loose/d")] == [{FAST}, {MAX}]


def test_a_snapshot_has_a_policy_that_was_still_on_its_way_down(fs, slowly):
    top = fs.directory(b"top")
    files = [fs.file(b"%d" % at, text(at), top) for at in range(5)]
    fs.extended.set(top, POLICY, b"max")
    then = fs.store.at(snapshots.take(fs.store))
    assert [then.tree.inode(number).policy for number in files] == [MAX] * 5
    assert shown(fs, *files) == [b"max"] * 5 and not snapshots.has_changed(fs.store)
