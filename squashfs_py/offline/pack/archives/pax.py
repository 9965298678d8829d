"""The records of a pax header. What is malformed raises ValueError."""

import re
from base64 import b64decode
from collections.abc import Callable, Mapping
from os import fsdecode
from urllib.parse import unquote_to_bytes

from . import acl_text
from .member import NOBODY

SPARSE_PAIR = (b"GNU.sparse.offset", b"GNU.sparse.numbytes")

_TIME = re.compile(rb"(-?)([0-9]{1,30})(?:\.([0-9]*))?")
_OWNER = re.compile(rb"-?[0-9]{1,30}")
_USED = re.compile(rb"(?:link)?path$|size$|[ug]id$|[amc]time$|(?:GNU\.sparse|SCHILY|LIBARCHIVE|RHT)\.")
_ACCESS, _DEFAULT, _NFS4 = b"SCHILY.acl.access", b"SCHILY.acl.default", b"SCHILY.acl.ace"
_ACLS = {_ACCESS: b"system.posix_acl_access", _DEFAULT: b"system.posix_acl_default"}


def is_used(key: bytes) -> bool:
    return _USED.match(key) is not None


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


def owner(value: bytes | None, default: int | None) -> int:
    """Some systems count nobody as -2."""
    number = int(value) if value and _OWNER.fullmatch(value) else default
    if number is None or number == -1:
        return NOBODY
    return number + (1 << 32) if -1 << 31 <= number < 0 else number


def time(value: bytes | None, default: int) -> int:
    """In nanoseconds, exactly: a float would lose the last digits."""
    if not value or not (match := _TIME.fullmatch(value)):
        return default
    sign, seconds, fraction = match.groups(b"")
    return int(sign + seconds + fraction[:9].ljust(9, b"0"))


def solaris_acl(text: bytes) -> list[tuple[bytes, bytes]]:
    """The records that say the same as a header of type A: a kind and a count in octal, then the entries."""
    number, _, entries = text.partition(b"\0")
    if not number.lstrip(b"0").startswith(b"1"):
        return [(_NFS4, entries)]
    each = entries.partition(b"\0")[0].split(b",")
    return [
        (_ACCESS, b",".join(entry for entry in each if not entry.startswith(b"default"))),
        (_DEFAULT, b",".join(entry for entry in each if entry.startswith(b"default"))),
    ]


def xattrs(
    records: Mapping[bytes, bytes], mode: int, warn: Callable[[str], None]
) -> tuple[dict[bytes, bytes], int]:
    """As GNU tar, star and libarchive write them; and the mode, which an access list may change. Never raises."""
    found = {}
    for key, value in records.items():
        if key.startswith(b"LIBARCHIVE.xattr."):
            try:
                found[unquote_to_bytes(key[17:])] = b64decode(value + b"==")
            except ValueError:
                warn(f"its attribute {fsdecode(key[17:80])!r} is damaged, and is left out")
    for key, value in records.items():
        if key.startswith(b"SCHILY.xattr.") and b"LIBARCHIVE" + key[6:] not in records:  # bsdtar writes both
            found[key[13:].replace(b"%3D", b"=").replace(b"%25", b"%")] = value
    if label := records.get(b"RHT.security.selinux"):
        found.setdefault(b"security.selinux", label + b"\0")
    if records.get(_NFS4):
        warn("its NFSv4 access list is left out")
    for key, name in _ACLS.items():
        if records.get(key) and name not in found and (entries := acl_text.parse(records[key], mode, warn)):
            if key == _ACCESS:
                mode = acl_text.mode_under(entries, mode)
            if len(entries) > 3 or key == _DEFAULT:  # else it only repeats the mode
                found[name] = acl_text.pack(entries)
    return found, mode
