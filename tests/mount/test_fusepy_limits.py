"""What docs/posix.md says that the fusepy driver cannot do. If one of these fails, the page can lose a row."""

import os

from tests.mount.calls import MIB, fusepy_driver, opened, refused
from tools.syscalls import ACCESS_ACL, EXCHANGE, acl, renameat2

pytestmark = fusepy_driver


def test_calls_that_libfuse_2_lacks_are_refused(here):
    os.mknod("other")
    os.mknod("file")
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
