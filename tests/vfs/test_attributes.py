"""Modes, times, extended attributes and access lists."""

import os
from stat import S_IFDIR, S_IFREG, S_IMODE

import pytest

from squashfs_py.index.rows import MAX_TIME, ROOT
from squashfs_py.store.own_xattrs import ALGORITHM, POLICY
from squashfs_py.vfs.acl import ACCESS, DEFAULT
from squashfs_py.vfs.attributes import CAPABILITY
from squashfs_py.vfs.base import Caller
from tests.mount.calls import refused
from tests.vfs.unmounted import BACKGROUND_WORK, CALLER, CHUNK
from tools.syscalls import acl


def test_background_work_changes_nothing_that_stat_shows(fs):
    contents = [b"", b"hello", bytes(3 * CHUNK), b"some text " * CHUNK, b"some text " * CHUNK]
    numbers = [fs.file(b"%d" % at, content) for at, content in enumerate(contents)]
    fs.attributes.change(numbers[1], mtime=10**18, atime=-1)
    before = [fs.stat(number) for number in (ROOT, *numbers)]
    assert [fs.vfs.inode(number).held for number in numbers] == [len(content) for content in contents]
    for work in (lambda _: fs.vfs.extended.get(numbers[3], ALGORITHM), *BACKGROUND_WORK):
        work(fs)
        assert [fs.stat(number) for number in (ROOT, *numbers)] == before


def test_times_out_of_range_are_clamped(fs):
    number = fs.file()
    fs.attributes.change(number, atime=-(1 << 92), mtime=1 << 92)
    fs.reopen()
    assert fs.stat(number)[5:7] == (-MAX_TIME, MAX_TIME)


@pytest.mark.parametrize(
    ("mode", "privileged", "left"), [(0o6755, False, 0o755), (0o6755, True, 0o6755), (0o6744, False, 0o2744)]
)
def test_a_write_drops_privileges(fs, mode, privileged, left):
    number = fs.file(mode=mode)
    fs.extended.set(number, CAPABILITY, b"all of them")
    assert fs.attributes.drop_privileges(number, not privileged) == (mode != left)
    assert S_IMODE(fs.vfs.inode(number).mode) == left
    assert fs.vfs.extended.get(number, CAPABILITY) is None


@pytest.mark.parametrize(
    ("name", "value", "flags", "error"),
    [
        (b"user.taken", b"", os.XATTR_CREATE, "EEXIST"),
        (b"user.free", b"", os.XATTR_REPLACE, "ENODATA"),
        (b"user.", b"", 0, "EINVAL"),
        (b"other.name", b"", 0, "EOPNOTSUPP"),
        (b"user." + b"n" * 251, b"", 0, "ERANGE"),
        (b"user.large", bytes(65536), 0, "ENOSPC"),
        (POLICY, b"no such thing", 0, "EINVAL"),
        (POLICY, b"\xff", 0, "EINVAL"),
        (POLICY, b"", 0, "EINVAL"),
        (ACCESS, b"not a list", 0, "EINVAL"),
        (ACCESS, acl(0o644)[:-8], 0, "EINVAL"),
        (DEFAULT, acl(0o644), 0, "EACCES"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_a_refused_attribute_changes_nothing(fs, name, value, flags, error):
    number = fs.file()
    fs.extended.set(number, b"user.taken", bytes(65536))
    before = fs.vfs.inode(number)
    with refused(error):
        fs.extended.set(number, name, value, flags)
    assert fs.vfs.inode(number) == before


def test_a_file_never_has_more_names_of_attributes_than_linux_can_list(fs):
    number = fs.file()
    with refused("ENOSPC"):
        for count in range(300):
            fs.extended.set(number, b"user.%0250d" % count, b"")
    assert 60_000 < len(b"\0".join(fs.vfs.extended.names(number, CALLER))) < 65_000


def test_only_root_sees_trusted_attributes_listed(fs):
    fs.extended.set(ROOT, b"trusted.a", b"")
    assert fs.vfs.extended.names(ROOT, Caller(0, 0)) == [b"trusted.a"]
    assert fs.vfs.extended.names(ROOT, CALLER) == []


def test_the_mode_and_the_access_list_follow_each_other(fs):
    number = fs.file()
    fs.extended.set(number, ACCESS, acl(0o640, [(7, 7)], mask=5))
    assert S_IMODE(fs.vfs.inode(number).mode) == 0o650
    fs.attributes.change(number, 0o711)
    assert fs.vfs.extended.get(number, ACCESS) == acl(0o741, [(7, 7)], mask=1)
    fs.extended.set(number, ACCESS, acl(0o604))
    assert (S_IMODE(fs.vfs.inode(number).mode), fs.vfs.extended.get(number, ACCESS)) == (0o604, None)


def test_a_default_list_takes_the_place_of_the_umask(fs):
    default = acl(0o750, [(7, 7)])
    fs.extended.set(ROOT, DEFAULT, default)
    file, inode = fs.namespace.create(ROOT, b"file", S_IFREG | 0o666, CALLER, 0o077)
    directory = fs.namespace.create(ROOT, b"directory", S_IFDIR | 0o777, CALLER, 0o077)[0]
    assert S_IMODE(inode.mode) == 0o660
    assert fs.vfs.extended.get(file, ACCESS) == acl(0o650, [(7, 7)], mask=6)
    assert [fs.vfs.extended.get(number, DEFAULT) for number in (file, directory)] == [None, default]


def test_a_policy_reaches_data_that_is_dirty_or_settled(fs):
    content = b"some text " * 2000
    number = fs.file(content=content)
    for name in b"lzma", b"bzip2", b"raw":
        fs.extended.set(number, POLICY, name)
        assert fs.vfs.extended.get(number, ALGORITHM) == name
    fs.reopen()
    assert fs.read(number) == content
