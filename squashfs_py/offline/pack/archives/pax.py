"""The records of a pax header. What is malformed raises ValueError."""

import grp
import pwd
import re
import struct
from base64 import b64decode
from collections.abc import Mapping
from os import fsdecode
from urllib.parse import unquote_to_bytes

from ....index.rows import MAX_XATTRS

SPARSE_PAIR = (b"GNU.sparse.offset", b"GNU.sparse.numbytes")

_TIME = re.compile(rb"(-?)([0-9]{1,30})(?:\.([0-9]*))?")
_ACLS = {b"SCHILY.acl.access": b"system.posix_acl_access", b"SCHILY.acl.default": b"system.posix_acl_default"}
_ACL_TAGS = {b"user": 1, b"group": 4, b"mask": 16, b"other": 32}  # doubled for a named user or group
_NOBODY = 0xFFFFFFFF


def parse_records(data: bytes) -> list[tuple[bytes, bytes]]:
    records = []
    start = 0
    while start < len(data) and data[start]:
        space = data.index(b" ", start, start + 20)
        end = start + int(data[start:space])
        if not space < end <= len(data) or data[end - 1] != ord("\n"):
            raise ValueError
        key, value = data[space + 1 : end - 1].split(b"=", 1)
        records.append((key, value))
        start = end
    return records


def count(value: bytes | None, default: int) -> int:
    if value and not value.isdigit():
        raise ValueError
    return int(value) if value else default


def time(value: bytes | None, default: int) -> int:
    """In nanoseconds, exactly: a float would lose the last digits."""
    if not value:
        return default
    if not (match := _TIME.fullmatch(value)):
        raise ValueError
    sign, seconds, fraction = match.groups(b"")
    return int(sign + seconds + fraction[:9].ljust(9, b"0"))


def xattrs(records: Mapping[bytes, bytes]) -> dict[bytes, bytes]:
    """As GNU tar, star and libarchive write them. The error's message is for the user."""
    found = {}
    for key, value in records.items():
        if key.startswith(b"SCHILY.xattr."):
            found[key[13:].replace(b"%3D", b"=").replace(b"%25", b"%")] = value
        elif key.startswith(b"LIBARCHIVE.xattr."):
            found[unquote_to_bytes(key[17:])] = b64decode(value + b"==")
        elif key == b"RHT.security.selinux":
            found.setdefault(b"security.selinux", value + b"\0")
    for key, name in _ACLS.items():
        if records.get(key) and name not in found:
            if len(records[key]) > MAX_XATTRS:
                raise ValueError("its access list is too long")
            entries = sorted(map(_acl_entry, re.split(rb"[,\n]", records[key].strip())))
            if len(entries) > 3 or key.endswith(b"default"):  # else it only repeats the mode
                found[name] = struct.pack("<I", 2) + b"".join(
                    struct.pack("<HHI", tag, rights, who) for tag, who, rights in entries
                )
    return found


def _acl_entry(text: bytes) -> tuple[int, int, int]:
    """From `user:alice:r-x`, or `user:alice:r-x:1000`."""
    try:
        kind, name, letters, *number = text.partition(b"#")[0].strip().split(b":")
        tag, who = _ACL_TAGS[kind], _NOBODY
        if name:
            if number or name.isdigit():
                who = int(number[0] if number else name)
            else:
                who = (pwd.getpwnam if kind == b"user" else grp.getgrnam)(fsdecode(name))[2]
            if kind not in (b"user", b"group") or not 0 <= who < _NOBODY:
                raise ValueError
            tag *= 2
    except (KeyError, ValueError):
        raise ValueError(f"its access list has {fsdecode(text[:80])!r}, which names nobody here") from None
    return tag, who, 4 * (b"r" in letters) + 2 * (b"w" in letters) + (b"x" in letters)
