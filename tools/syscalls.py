"""Linux calls and formats that `os` lacks, and acting as another user."""

import ctypes
import os
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

NOREPLACE, EXCHANGE, WHITEOUT = 1, 2, 4
KEEP_SIZE, PUNCH_HOLE, COLLAPSE_RANGE, ZERO_RANGE, INSERT_RANGE = 1, 2, 8, 16, 32
ACCESS_ACL, DEFAULT_ACL = "system.posix_acl_access", "system.posix_acl_default"

_AT_FDCWD = -100
_NOBODY = 0xFFFFFFFF
_libc = ctypes.CDLL(None, use_errno=True)


class User(NamedTuple):
    uid: int
    gid: int
    groups: tuple[int, ...] = ()


@contextmanager
def acting_as(user: User, umask: int = 0o022) -> Iterator[None]:
    """Only root can. It holds for the whole process, so do no more inside than the calls under test."""
    gid, groups, old_umask = os.getegid(), os.getgroups(), os.umask(umask)
    try:
        os.setgroups(user.groups)
        os.setegid(user.gid)
        os.seteuid(user.uid)
        yield
    finally:
        os.umask(old_umask)
        os.seteuid(0)
        os.setegid(gid)
        os.setgroups(groups)


def renameat2(old: str | os.PathLike[str], new: str | os.PathLike[str], flags: int) -> None:
    _check(_libc.renameat2(_AT_FDCWD, os.fsencode(old), _AT_FDCWD, os.fsencode(new), flags))


def fallocate(descriptor: int, mode: int, offset: int, length: int) -> None:
    _check(_libc.fallocate64(descriptor, mode, ctypes.c_int64(offset), ctypes.c_int64(length)))


def acl(
    mode: int, users: Sequence[tuple[int, int]] = (), groups: Sequence[tuple[int, int]] = (), mask: int = 7
) -> bytes:
    """An access list as an attribute's value. `users` and `groups` pair an id with its permissions."""
    entries = [(1, mode >> 6 & 7, _NOBODY), (4, mode >> 3 & 7, _NOBODY), (32, mode & 7, _NOBODY)]
    entries += [(2, allowed, uid) for uid, allowed in users] + [(8, allowed, gid) for gid, allowed in groups]
    if users or groups:
        entries.append((16, mask, _NOBODY))
    entries.sort(key=lambda entry: (entry[0], entry[2]))
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *entry) for entry in entries)


def _check(result: int) -> None:
    if result:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
