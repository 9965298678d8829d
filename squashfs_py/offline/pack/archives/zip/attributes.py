"""A zipped file's type, mode, owner and times, from whichever fields its maker wrote."""

import os
import stat
import struct
import time

from .....index.rows import Inode
from ..member import from_windows_time
from .entry import Entry

OLD_UNIX = 0x5855  # an extra field, as are the next
_NTFS, _PKWARE_UNIX, _TIMES, _ASI_UNIX, _SHORT_OWNER, _OWNER = 0x000A, 0x000D, 0x5455, 0x756E, 0x7855, 0x7875
_UNIX_SYSTEMS = (3, 16, 19, 30)
_READ_ONLY, _LABEL, _FOLDER, _HAS_MODE = 0x01, 0x08, 0x10, 0x8000  # of DOS; the last is 7-Zip's


def is_from_unix(entry: Entry) -> bool:
    return entry.system in _UNIX_SYSTEMS


def is_disk_label(entry: Entry) -> bool:
    return not is_from_unix(entry) and entry.attributes & (_LABEL | _FOLDER) == _LABEL and not entry.size


def inode_of(entry: Entry, path: bytes) -> Inode:
    mode, (atime, mtime) = _mode(entry, path), _times(entry)
    return Inode(mode, *_owner(entry.extras), 1, entry.size if stat.S_ISREG(mode) else 0, atime, mtime, mtime)


def _mode(entry: Entry, path: bytes) -> int:
    mode, dos = divmod(entry.attributes, 1 << 16)
    if not mode:
        mode = int.from_bytes(entry.extras.get(_ASI_UNIX, b"")[4:6], "little")
    elif not is_from_unix(entry) and not dos & _HAS_MODE:
        # Some say DOS and still give a mode. Windows keeps flags of its own in the same bits.
        agrees = stat.S_IFMT(mode) in ((stat.S_IFDIR,) if dos & _FOLDER else (stat.S_IFREG, stat.S_IFLNK))
        mode = mode if agrees and mode & stat.S_IRUSR else 0
    is_folder = stat.S_ISDIR(mode) if stat.S_IFMT(mode) else dos & _FOLDER
    if path.endswith(b"/") or (is_folder and not entry.size):
        return stat.S_IFDIR | (mode & 0o7777 or 0o755)  # Windows lets anyone write into a "read-only" folder
    if stat.S_ISLNK(mode):
        return mode
    return stat.S_IFREG | (mode & 0o7777 if mode else 0o444 if dos & _READ_ONLY else 0o644)


def _owner(extras: dict[int, bytes]) -> tuple[int, int]:
    if len(field := extras.get(_OWNER, b"")) >= 5 and field[0] == 1:
        uid, rest = field[2 : 2 + field[1]], field[2 + field[1] :]
        if rest:
            return int.from_bytes(uid, "little"), int.from_bytes(rest[1 : 1 + rest[0]], "little")
    for kind, start in (_SHORT_OWNER, 0), (OLD_UNIX, 8), (_PKWARE_UNIX, 8), (_ASI_UNIX, 10):
        if len(field := extras.get(kind, b"")) >= start + 4:
            user, group = struct.unpack_from("<HH", field, start)
            return user, group
    return os.geteuid(), os.getegid()


def _times(entry: Entry) -> tuple[int, int]:
    """Of the last access and the last change."""
    date, clock = divmod(entry.dos_time, 1 << 16)
    year = 1980 + (date >> 9)

    def unix(field: bytes) -> int:
        return int.from_bytes(field[:4], "little", signed=year < 2038) * 10**9

    if len(field := entry.extras.get(_NTFS, b"")) >= 24 and field[4:6] == b"\1\0" and any(field[8:16]):
        mtime, atime = struct.unpack_from("<QQ", field, 8)
        return from_windows_time(atime or mtime), from_windows_time(mtime)
    if len(field := entry.extras.get(_TIMES, b"")) >= 5 and field[0] & 1:
        return unix(field[5 if field[0] & 2 and len(field) >= 9 else 1 :]), unix(field[1:])
    for kind in OLD_UNIX, _PKWARE_UNIX:
        if len(field := entry.extras.get(kind, b"")) >= 8:
            return unix(field), unix(field[4:])
    moment = year, date >> 5 & 15 or 1, date & 31 or 1, clock >> 11, clock >> 5 & 63, clock % 32 * 2
    local = int(time.mktime((*moment, 0, 0, -1))) * 10**9  # as unzip takes it
    return local, local
