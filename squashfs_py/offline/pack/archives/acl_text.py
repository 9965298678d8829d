"""POSIX access lists in the words of `getfacl`, which is how tars hold them."""

import grp
import pwd
import re
import struct
from collections.abc import Callable
from functools import lru_cache
from os import fsdecode

Entries = dict[tuple[int, int], int]  # the rights, by tag and by user or group

_MAX_ENTRIES = 8191  # what fits one attribute
_ANYONE = 0xFFFFFFFF
_OWNER, _GROUP, _MASK, _OTHER = (1, _ANYONE), (4, _ANYONE), (16, _ANYONE), (32, _ANYONE)
_UNNAMED = {b"u": _OWNER, b"g": _GROUP, b"m": _MASK, b"o": _OTHER}
_ENTRY = re.compile(
    rb"(?:d(?:efault)?:?)?(u|user|g|group|m|mask|o|other):(?:([^:\0]{0,256}):)?([-rwx]{1,3})(?::([0-9]{1,10}))?"
)


def parse(text: bytes, mode: int, warn: Callable[[str], None]) -> Entries:
    """Always a list that Linux takes, or none. What the text lacks comes from `mode`."""
    lines = re.split(rb"[,\n]", text, maxsplit=_MAX_ENTRIES)
    if len(lines) > _MAX_ENTRIES - 4:
        warn("its access list is too long, and is left out")
        return {}
    entries = {_OWNER: mode >> 6 & 7, _GROUP: mode >> 3 & 7, _OTHER: mode & 7}
    for line in filter(None, (line.partition(b"#")[0].strip(b" \t\0") for line in lines)):
        found = _ENTRY.fullmatch(line)
        if found and (key := _key(found[1][:1], found[2], found[4])):
            entries[key] = 4 * (b"r" in found[3]) + 2 * (b"w" in found[3]) + (b"x" in found[3])
        else:
            warn(f"its access list loses {fsdecode(line[:80])!r}, which names nobody here")
    if len(entries) > 3:
        entries.setdefault(_MASK, mode >> 3 & 7)
    return entries


def mode_under(entries: Entries, mode: int) -> int:
    return mode & ~0o777 | entries[_OWNER] << 6 | entries.get(_MASK, entries[_GROUP]) << 3 | entries[_OTHER]


def pack(entries: Entries) -> bytes:
    rows = (struct.pack("<HHI", tag, rights, who) for (tag, who), rights in sorted(entries.items()))
    return struct.pack("<I", 2) + b"".join(rows)


@lru_cache(4096)
def _key(kind: bytes, name: bytes | None, number: bytes | None) -> tuple[int, int] | None:
    if not name:
        return _UNNAMED[kind]
    if kind not in b"ug":
        return None
    if number or name.isdigit():
        who = int(number or name)
    else:
        name = re.sub(rb"\\([0-3][0-7]{2})", lambda escape: bytes([int(escape[1], 8)]), name)
        try:
            who = (pwd.getpwnam if kind == b"u" else grp.getgrnam)(fsdecode(name))[2]
        except (KeyError, ValueError):
            return None
    return (2 * _UNNAMED[kind][0], who) if who < _ANYONE else None
