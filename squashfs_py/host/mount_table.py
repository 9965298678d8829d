"""The kernel's list of mounts. Only `is_dead` touches a mount, so a hung one cannot block the rest."""

import errno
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


def mount_around(path: str) -> Mount | None:
    """The one that such a path lies in. None also if there is no table to read."""
    try:
        table = mounts()
    except OSError:
        return None
    found = None
    for mount in table:  # a later one hides those at and below its point
        if f"{path}/".startswith(os.path.join(mount.point, "")) and (mount.point != "/" or not found):
            found = mount
    return found


def is_dead(point: str) -> bool:
    """Whether a mount has lost its daemon. Unlike stat, statvfs is never answered from a cache."""
    try:
        os.statvfs(point)
    except OSError as error:
        return error.errno in (errno.ENOTCONN, errno.ECONNABORTED)
    return False


def _unescape(field: bytes) -> str:
    first, *rest = field.split(b"\\")
    return os.fsdecode(first + b"".join(bytes([int(part[:3], 8)]) + part[3:] for part in rest))
