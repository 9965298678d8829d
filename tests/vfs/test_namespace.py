"""The rules that the kernel checks first on a mount, and the life of an inode."""

import errno
from stat import S_IFDIR, S_IFLNK, S_IFREG, S_ISGID

import pytest

from squashfs_py.index.rows import ROOT
from squashfs_py.store.store import Store
from squashfs_py.store.transaction import Transaction
from squashfs_py.vfs.base import Caller
from squashfs_py.vfs.filesystem import Vfs
from squashfs_py.vfs.namespace import EXCHANGE, NOREPLACE, WHITEOUT
from tests.mount.calls import refused
from tests.vfs.unmounted import BACKGROUND_WORK, CALLER


@pytest.fixture
def tree(fs):
    """Inode numbers by path."""
    full = fs.directory(b"full")
    return {
        "": ROOT,
        "full": full,
        "full/inner": fs.directory(b"inner", full),
        "empty": fs.directory(b"empty"),
        "file": fs.file(),
    }


def rename(fs, tree, old, new, flags=0):
    (old_parent, _, old_name), (new_parent, _, new_name) = old.rpartition("/"), new.rpartition("/")
    fs.namespace.rename(tree[old_parent], old_name.encode(), tree[new_parent], new_name.encode(), flags)


@pytest.mark.parametrize(
    ("old", "new", "flags", "error"),
    [
        ("missing", "new", 0, "ENOENT"),
        ("file", "empty", 0, "EISDIR"),
        ("empty", "file", 0, "ENOTDIR"),
        ("empty", "full", 0, "ENOTEMPTY"),
        ("full/inner", "full", 0, "ENOTEMPTY"),
        ("full", "full/inner/new", 0, "EINVAL"),
        ("file", "file/new", 0, "ENOTDIR"),
        ("file", "n" * 256, 0, "ENAMETOOLONG"),
        ("file", "..", 0, "EINVAL"),
        ("file", "empty", NOREPLACE, "EEXIST"),
        ("file", "new", EXCHANGE, "ENOENT"),
        ("full/inner", "full", EXCHANGE, "EINVAL"),
        ("full", "full/inner", EXCHANGE, "EINVAL"),
        ("file", "empty", NOREPLACE | EXCHANGE, "EINVAL"),
        ("file", "empty", WHITEOUT | EXCHANGE, "EINVAL"),
        ("empty", "full", WHITEOUT, "ENOTEMPTY"),
    ],
)
def test_a_refused_rename_changes_nothing(fs, tree, old, new, flags, error):
    before = list(fs.store.tree.walk())
    with refused(error):
        rename(fs, tree, old, new, flags)
    assert list(fs.store.tree.walk()) == before


@pytest.mark.parametrize(
    ("old", "new", "flags"),
    [
        ("empty", "full/new", 0),
        ("empty", "full/inner", 0),
        ("full", "empty", 0),
        ("full", "new", 0),
        ("full/inner", "empty", WHITEOUT),
        ("file", "full/inner", EXCHANGE),
        ("full/inner", "file", EXCHANGE),
        ("full/inner", "empty", EXCHANGE),
        ("file", "full", EXCHANGE),
    ],
)
def test_a_directory_has_two_links_and_one_for_each_subdirectory(fs, tree, old, new, flags):
    rename(fs, tree, old, new, flags)
    fs.reopen()
    assert fs.store.tree.resolve(new.encode()).number == tree[old]
    directories = [node for node in fs.store.tree.walk() if node.inode.mode & S_IFDIR]
    for node in directories:
        assert node.inode.links == 2 + sum(other.inode.parent == node.number for other in directories[1:])


def test_a_rename_whose_whiteout_cannot_be_made_is_undone(fs, tree, monkeypatch):
    def fail(*_):
        raise OSError(errno.EIO, "no whiteout")

    before = list(fs.store.tree.walk())
    monkeypatch.setattr(Transaction, "create", fail)
    with refused("EIO"):
        rename(fs, tree, "file", "full/new", WHITEOUT)
    assert list(fs.store.tree.walk()) == before


@pytest.mark.parametrize("name", [b"", b".", b"..", b"a/b", b"a\0b"])
def test_what_is_no_name_is_refused(fs, name):
    with refused("EINVAL"):
        fs.file(name)


def test_nothing_can_be_made_in_a_removed_directory(fs, tree):
    fs.vfs.hold(tree["empty"])
    fs.namespace.remove(ROOT, b"empty", is_directory=True)
    with refused("ENOENT"):
        fs.file(b"late", directory=tree["empty"])


def test_a_deleted_file_lives_for_as_long_as_it_is_held(fs):
    number = fs.file(content=b"still here")
    fs.vfs.hold(number)
    fs.namespace.remove(ROOT, b"file", is_directory=False)
    for work in BACKGROUND_WORK[:-1]:
        work(fs)
        assert fs.read(number) == b"still here"
    fs.vfs.let_go(number)
    assert fs.store.index.inodes.get(number) is None


def test_a_file_made_without_a_name_is_kept_only_if_it_gets_one(fs):
    named, unnamed = (fs.namespace.create(ROOT, None, S_IFREG | 0o600, CALLER)[0] for _ in range(2))
    fs.writing.write(named, 0, b"kept")
    fs.commit()
    fs.namespace.link(named, ROOT, b"named")
    fs.reopen()
    assert fs.read(named) == b"kept"
    assert fs.store.index.inodes.get(unnamed) is None


def test_a_setgid_directory_hands_down_its_group(fs):
    shared, stranger = fs.directory(b"shared", mode=0o2777), Caller(5, 6)
    for name, kind in (b"file", S_IFREG), (b"directory", S_IFDIR), (b"link", S_IFLNK):
        inode = fs.namespace.create(shared, name, kind | 0o777, stranger)[1]
        assert (inode.uid, inode.gid, bool(inode.mode & S_ISGID)) == (5, CALLER.gid, kind == S_IFDIR)


def test_a_store_opened_for_reading_refuses_changes(fs):
    number = fs.file(content=b"saved")
    fs.commit()
    reader = Vfs(Store(fs.path))
    assert bytes(reader.reading.read(number, 0, 99)) == b"saved"
    with refused("EROFS"):
        reader.changes.writing.write(number, 0, b"x")
    reader.close()
