"""POSIX access control lists, in the form that the kernel passes as extended attributes."""

import errno
import struct
from functools import lru_cache

from .base import refusal

ACCESS = b"system.posix_acl_access"
DEFAULT = b"system.posix_acl_default"

_VERSION = struct.pack("<I", 2)
_ENTRY = struct.Struct("<HHI")
_PLAIN_SIZE = len(_VERSION) + 3 * _ENTRY.size
_OWNER, _GROUP, _MASK, _OTHER = 1, 4, 16, 32

Entries = list[tuple[int, int, int]]  # tag, permissions, user or group


def parse(value: bytes) -> Entries:
    if not value.startswith(_VERSION) or (len(value) - len(_VERSION)) % _ENTRY.size:
        raise refusal(errno.EINVAL)
    entries = list(_ENTRY.iter_unpack(value[len(_VERSION) :]))
    if entries and not {_OWNER, _GROUP, _OTHER} <= {tag for tag, _, _ in entries}:
        raise refusal(errno.EINVAL)
    return entries


def is_just_a_mode(entries: Entries) -> bool:
    return len(entries) <= 3


def plain_mode(value: bytes) -> int | None:
    """The permission bits of a list that says no more than those."""
    return _plain_mode(value) if len(value) == _PLAIN_SIZE else None


@lru_cache(64)
def _plain_mode(value: bytes) -> int:
    return mode_of(parse(value))


def mode_of(entries: Entries) -> int:
    shifts = _mode_shifts(entries)
    return sum((permissions & 7) << shifts[tag] for tag, permissions, _ in entries if tag in shifts)


def with_mode(entries: Entries, mode: int) -> bytes:
    """The list after a chmod."""
    shifts = _mode_shifts(entries)
    return _VERSION + b"".join(
        _ENTRY.pack(tag, mode >> shifts[tag] & 7 if tag in shifts else permissions, who)
        for tag, permissions, who in entries
    )


def _mode_shifts(entries: Entries) -> dict[int, int]:
    """Which entries the mode's bits mirror: the mask stands for the group, if there is one."""
    has_mask = any(tag == _MASK for tag, _, _ in entries)
    return {_OWNER: 6, _MASK if has_mask else _GROUP: 3, _OTHER: 0}
