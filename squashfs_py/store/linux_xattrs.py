"""A file's extended attributes as Linux can read and copy them.

A store keeps what its source had, such as `com.apple.quarantine`. Linux takes that only as `user.com.apple.quarantine`.
"""

import re
import struct
from collections.abc import Mapping
from stat import S_ISDIR, S_ISLNK, S_ISREG

from ..index.rows import MAX_NAME, Inode
from .format.header import digest_of
from .own_xattrs import kept_xattrs

NAMESPACES = (b"user.", b"trusted.", b"security.")
ACLS = (b"system.posix_acl_access", b"system.posix_acl_default")
MAX_VALUE = 64 << 10
# Linux cannot list more than 64 KiB of names, ours included, and then no tool can copy the file.
MAX_LIST = 63 << 10

_CAPABILITY = b"security.capability"
_CAPABILITY_SIZES = {b"\2": 20, b"\3": 24}  # by revision
_ACL_ENTRY = struct.Struct("<HHI")
_ACL_ORDER = re.compile(rb"\x01(\x04|\x02*\x04\x08*\x10)\x20")  # owner, users, group, groups, mask, others
_NAMED_TAGS = (2, 8)


def shown_xattrs(inode: Inode) -> dict[bytes, bytes]:
    kept = kept_xattrs(inode)
    return {name: kept[stored] for name, stored in stored_names(inode.mode, kept).items()}


def stored_names(mode: int, attributes: Mapping[bytes, bytes]) -> dict[bytes, bytes]:
    """By the names that they are shown under. Those that Linux cannot read under any name are left out."""
    readable = [name for name, value in attributes.items() if len(value) <= MAX_VALUE]
    names = {name: name for name in readable if _is_native(mode, name, attributes[name])}
    if len(names) < len(readable) and (S_ISREG(mode) or S_ISDIR(mode)):  # no other file can have `user.*`
        for stored in [name for name in readable if name not in names]:
            name = b"user." + stored
            if name in attributes or len(name) > MAX_NAME or name.startswith(b"user.sq."):
                name = b"user.%s.%s" % (digest_of(stored)[:8].hex().encode(), stored[:200])
            names.setdefault(name, stored)
    room = MAX_LIST + len(b"user.sq.policy\0")
    return {name: stored for name, stored in names.items() if (room := room - len(name) - 1) >= 0}


def is_access_list(value: bytes) -> bool:
    if not value.startswith(b"\2\0\0\0") or len(value) % _ACL_ENTRY.size != 4:
        return False
    entries = list(_ACL_ENTRY.iter_unpack(value[4:]))
    if any(
        tag > 32 or rights > 7 or (tag in _NAMED_TAGS and who == 0xFFFFFFFF) for tag, rights, who in entries
    ):
        return False
    return bool(_ACL_ORDER.fullmatch(bytes(tag for tag, _, _ in entries)))


def _is_native(mode: int, name: bytes, value: bytes) -> bool:
    if name in ACLS:
        return (not S_ISLNK(mode) if name == ACLS[0] else S_ISDIR(mode)) and is_access_list(value)
    if name == _CAPABILITY:
        return _CAPABILITY_SIZES.get(value[3:4]) == len(value) and value[:3] in (b"\0\0\0", b"\1\0\0")
    if name.startswith(b"user.") and not S_ISREG(mode) and not S_ISDIR(mode):
        return False
    return name.startswith(NAMESPACES) and name not in NAMESPACES
