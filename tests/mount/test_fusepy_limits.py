"""What docs/posix.md says that the fusepy driver cannot do. If one of these fails, the page can lose a row."""

import fcntl
import mmap
import os
from pathlib import Path

from tests.mount.calls import MIB, fusepy_driver, opened, refused, uncached
from tools.syscalls import ACCESS_ACL, EXCHANGE, KEEP_SIZE, PUNCH_HOLE, acl, fallocate, renameat2

pytestmark = fusepy_driver


def test_a_deleted_file_has_data_but_no_attributes(here):
    with opened("file") as file:
        os.unlink("file")
        os.write(file, b"content")
        assert os.pread(file, 99, 0) == b"content"
        for call in lambda: os.fstat(file), lambda: os.fchmod(file, 0o600):
            with refused("ENOENT"):
                call()


def test_locks_and_mappings_do_not_reach_across_hard_links(here):
    Path("a").write_bytes(b"old")
    os.link("a", "b")
    with opened("a") as a, opened("b") as b, mmap.mmap(b, 0) as mapped:
        fcntl.flock(a, fcntl.LOCK_EX)
        fcntl.flock(b, fcntl.LOCK_EX | fcntl.LOCK_NB)
        assert mapped[:] == b"old"
        os.write(a, b"new")
        assert mapped[:] == b"old"
    assert uncached("b") == b"new"


def test_appends_through_two_links_are_all_kept(here):
    os.mknod("a")
    os.link("a", "b")
    with opened("a", os.O_WRONLY | os.O_APPEND) as a, opened("b", os.O_WRONLY | os.O_APPEND) as b:
        for file, data in (a, b"1"), (b, b"2"), (a, b"3"):
            os.write(file, data)
        os.write(b, b"4")
        os.unlink("b")
        os.write(a, b"5")
        fcntl.fcntl(a, fcntl.F_SETFL, 0)
        os.pwrite(a, b"0", 0)
    assert uncached("a") == b"02345"


def test_calls_that_libfuse_2_lacks_are_refused(here):
    os.mknod("other")
    with opened("file") as file, refused("EOPNOTSUPP"):
        fallocate(file, PUNCH_HOLE | KEEP_SIZE, 0, 1)
    with refused("EINVAL"):
        renameat2("file", "other", EXCHANGE)
    with refused("EOPNOTSUPP"):
        os.open(".", os.O_TMPFILE | os.O_RDWR)
    with refused("EOPNOTSUPP"):
        os.setxattr("file", ACCESS_ACL, acl(0o600, [(5, 7)]))


def test_seeking_takes_holes_for_data(here):
    with opened("file") as file:
        os.ftruncate(file, 9 * MIB)
        assert (os.lseek(file, 0, os.SEEK_DATA), os.lseek(file, 0, os.SEEK_HOLE)) == (0, 9 * MIB)
        assert os.fstat(file).st_blocks == 0


def test_a_chown_that_changes_nothing_keeps_the_ctime(here):
    os.mknod("file")
    before = os.stat("file").st_ctime_ns
    os.chown("file", -1, -1)
    assert os.stat("file").st_ctime_ns == before
