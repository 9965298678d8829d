"""Modes, owners, times and attributes on a mount, and who may change them."""

import os
import stat
import struct
import time
from pathlib import Path

import pytest

from tests.mount.calls import kernel_driver, opened, refused
from tests.support import describe_tree, run
from tools.syscalls import KEEP_SIZE, PUNCH_HOLE, User, acting_as, fallocate

ROOT, OWNER, MEMBER, STRANGER = User(0, 0), User(1001, 2001), User(1002, 2002, (2001,)), User(1003, 2003)


def mode_of(path):
    return stat.S_IMODE(os.stat(path).st_mode)


def test_modes_are_enforced_for_owner_group_and_others(here):
    with acting_as(OWNER, umask=0o027):
        Path("file").write_bytes(b"content")
    assert (os.stat("file").st_uid, os.stat("file").st_gid, mode_of("file")) == (1001, 2001, 0o640)
    with acting_as(MEMBER):
        assert Path("file").read_bytes() == b"content"
        for change in lambda: os.truncate("file", 0), lambda: os.setxattr("file", "user.sq.policy", b"raw"):
            with refused("EACCES"):
                change()
        for change in lambda: os.chmod("file", 0o666), lambda: os.chown("file", 1002, -1):
            with refused("EPERM"):
                change()
    with acting_as(STRANGER), refused("EACCES"):
        Path("file").read_bytes()


def test_without_allow_other_nobody_else_gets_in(mount):
    mount.path.chmod(0o777)
    with opened(mount.path, os.O_PATH) as top, acting_as(STRANGER), refused("EACCES"):
        os.mkdir("new", dir_fd=top)


def test_a_sticky_directory_protects_files_from_other_users(here):
    here.chmod(0o1777)
    with acting_as(OWNER, umask=0):
        Path("file").touch()
    with acting_as(MEMBER), refused("EPERM"):
        os.unlink("file")
    with acting_as(OWNER):
        os.unlink("file")


def write(file):
    os.write(file, b"x")


def truncate(file):
    os.ftruncate(file, 1)


def reopen_truncating(file):
    os.close(os.open("file", os.O_WRONLY | os.O_TRUNC))


def punch(file):
    fallocate(file, PUNCH_HOLE | KEEP_SIZE, 0, 1)


def copy_into(file):
    with opened("source") as source:
        os.write(source, b"x")
        os.copy_file_range(source, file, 1, 0, 0)


@pytest.mark.parametrize(("user", "left"), [(ROOT, 0o6777), (STRANGER, 0o777)], ids=["root", "stranger"])
@pytest.mark.parametrize("change", [write, truncate, reopen_truncating, punch, copy_into])
def test_changing_a_file_clears_setuid_and_setgid_unless_root_does_it(here, change, user, left):
    Path("file").write_bytes(b"program")
    os.chmod("file", 0o6777)
    with acting_as(user), opened("file") as file:
        change(file)
    assert mode_of("file") == left


def test_chown_clears_setuid_of_files_alone(here):
    os.mknod("file")
    os.mkdir("directory")
    for path in "file", "directory":
        os.chmod(path, 0o6755)
        os.chown(path, 5, 6)
    assert (mode_of("file"), mode_of("directory")) == (0o755, 0o6755)


def test_a_write_keeps_a_setgid_bit_that_grants_nothing(here):
    os.mknod("file")
    os.chmod("file", 0o2666)
    with acting_as(STRANGER), opened("file") as file:
        write(file)
    assert mode_of("file") == 0o2666


@kernel_driver
def test_a_write_by_root_that_drops_capabilities_drops_setuid_too(here):
    os.mknod("file")
    os.chmod("file", 0o4755)
    os.setxattr("file", "security.capability", struct.pack("<5I", 2 << 24, 1 << 13, 0, 0, 0))
    with opened("file") as file:
        write(file)
    assert (mode_of("file"), os.listxattr("file")) == (0o755, [])


def test_one_time_can_be_set_without_the_other(here):
    os.mknod("file")
    os.utime("file", ns=(1_000_000_001, 2_000_000_002))
    started = time.time() - 1
    run("touch", "-a", "file")
    assert os.stat("file").st_mtime_ns == 2_000_000_002 and os.stat("file").st_atime > started
    run("touch", "-a", "-d", "@3", "file")
    run("touch", "-m", "file")
    assert os.stat("file").st_atime == 3 and os.stat("file").st_mtime > started


def test_reading_never_moves_the_access_time(here):
    Path("file").write_bytes(b"content")
    os.utime("file", (1, 2))
    Path("file").read_bytes()
    assert os.stat("file").st_atime == 1


@kernel_driver
def test_chattr_is_not_offered(here):
    os.mknod("file")
    run("chattr", "+i", "file", status=1)
    os.unlink("file")


def test_attributes_survive_a_remount_and_a_read_only_mount_refuses_every_change(mount):
    file, new = mount / "file", mount / "new"
    file.write_bytes(b"content")
    values = {
        "user.empty": b"",
        "user.binary": bytes(range(256)) * 256,
        "user.\udce9": b"x",
        "trusted.a": b"t",
    }
    for name, value in {**values, "user.removed": b"r"}.items():
        os.setxattr(file, name, value)
    os.removexattr(file, "user.removed")
    os.chown(file, 5, 6)
    os.chmod(file, 0o4751)
    before = describe_tree(mount.path)
    assert before[b"file"]["xattrs"] == values
    mount.restart("ro")
    assert os.statvfs(mount.path).f_flag & os.ST_RDONLY
    for change in (
        file.unlink,
        file.touch,
        new.touch,
        new.mkdir,
        lambda: file.open("r+b"),
        lambda: file.rename(new),
        lambda: file.chmod(0),
        lambda: os.truncate(file, 0),
        lambda: os.setxattr(file, "user.sq.policy", b"raw"),
    ):
        with refused("EROFS"):
            change()
    assert describe_tree(mount.path) == before
