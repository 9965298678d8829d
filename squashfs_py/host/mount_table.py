"""The kernel's list of mounts. Reading it never touches a mount, so a hung one cannot block us."""

import os
from typing import NamedTuple

FILESYSTEM_TYPE = "fuse.sqmount"


class Mount(NamedTuple):
    point: str
    type: str
    source: str  # for ours, the store
    device: str  # "major:minor"
    read_only: bool
    root: str  # the folder of the filesystem that shows at `point`; not "/" for a bind mount of a part
    user: int  # who made it, if it is FUSE's


def mounts(process: int | str = "self") -> list[Mount]:
    """What that process sees, oldest first. Raises OSError if it is not there to ask."""
    with open(f"/proc/{process}/mountinfo", "rb") as table:
        lines = [line.rstrip(b"\n").split(b" ") for line in table]
    found = []
    for fields in lines:
        kind, source, options = fields[fields.index(b"-", 6) + 1 :][:3]
        read_only = b"ro" in fields[5].split(b",")
        user = next((word[8:] for word in options.split(b",") if word.startswith(b"user_id=")), b"")
        point, root = _unescape(fields[4]), _unescape(fields[3])
        device, maker = fields[2].decode(), int(user) if user.isdigit() else 0
        found.append(Mount(point, _unescape(kind), _unescape(source), device, read_only, root, maker))
    return found


def mount_at(point: str, process: int | str = "self") -> Mount | None:
    """The topmost mount on a path that has no symbolic links in it."""
    return next((mount for mount in reversed(mounts(process)) if mount.point == point), None)


def _unescape(field: bytes) -> str:
    first, *rest = field.split(b"\\")
    return os.fsdecode(first + b"".join(bytes([int(part[:3], 8)]) + part[3:] for part in rest))
