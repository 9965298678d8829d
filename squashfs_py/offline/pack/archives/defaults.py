"""What a member takes from the archive's own file, where the archive does not say."""

import os
import stat
from typing import BinaryIO

from ....index.rows import Inode, is_valid_name


def default_name(file: BinaryIO) -> bytes:
    """The archive's name less its extension."""
    name = os.path.splitext(os.path.basename(os.fsencode(file.name)))[0] if _has_name(file) else b""
    return name if is_valid_name(name) else b"data"


def default_inode(file: BinaryIO) -> Inode:
    status = os.fstat(file.fileno())
    mode = status.st_mode & 0o777 if _has_name(file) else 0o644
    time = status.st_mtime_ns
    return Inode(stat.S_IFREG | mode, status.st_uid, status.st_gid, 1, 0, time, time, time)


def _has_name(file: BinaryIO) -> bool:
    """Stdin and the copy of a pipe go by their descriptors."""
    return not isinstance(file.name, int)
