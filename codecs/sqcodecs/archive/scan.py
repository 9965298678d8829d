"""Lists a directory tree."""

import errno
import os
import stat
from collections.abc import Callable, Collection

from .description import KINDS, Entry
from .restore import Attributes

Identity = tuple[int, int]  # device and inode
Skip = Callable[[OSError], None]  # hears of what is left out, and may raise


def scan(root: bytes, skip: Skip, excluded: Collection[Identity] = ()) -> tuple[list[Entry], int]:
    """Return the entries, depth first and by name, and the bytes in their files. Links are not followed."""
    entries = [Entry(b"", _attributes(os.stat(root)))]
    first_names: dict[Identity, bytes] = {}
    total = 0
    waiting = sorted(os.listdir(root), reverse=True)
    while waiting:
        path = waiting.pop()
        full_path = os.path.join(root, path)
        try:
            status = os.lstat(full_path)
            identity = status.st_dev, status.st_ino
            kind = stat.S_IFMT(status.st_mode)
            if identity in excluded:
                continue
            if kind not in KINDS:
                raise OSError(errno.ENOTSUP, "an archive holds no sockets or devices", full_path)
            target = os.readlink(full_path) if kind == stat.S_IFLNK else first_names.get(identity, b"")
            entries.append(Entry(path, _attributes(status), target))
            if kind == stat.S_IFDIR:
                waiting += [path + b"/" + name for name in sorted(os.listdir(full_path), reverse=True)]
            elif entries[-1].has_content:
                total += status.st_size
                if status.st_nlink > 1:
                    first_names[identity] = path
        except OSError as error:
            skip(error)
    return entries, total


def _attributes(status: os.stat_result) -> Attributes:
    return Attributes(status.st_mode, status.st_mtime_ns, status.st_uid, status.st_gid)
