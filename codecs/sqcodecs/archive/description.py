"""The tree's description: one entry for each name, parents first."""

import stat
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from .. import varint
from ..errors import CodecError, CorruptDataError
from .restore import MAX_PATH, Attributes

MAX_DESCRIPTION = 256 << 20
KINDS = (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK, stat.S_IFIFO)


class Entry(NamedTuple):
    path: bytes  # empty for the root
    attributes: Attributes
    target: bytes = b""  # of a symbolic link; for a regular file, the earlier path that it is a hard link to

    @property
    def kind(self) -> int:
        return stat.S_IFMT(self.attributes.mode)

    @property
    def has_content(self) -> bool:
        return self.kind == stat.S_IFREG and not self.target

    @property
    def is_hard_link(self) -> bool:
        return self.kind == stat.S_IFREG and bool(self.target)


def pack_entries(entries: Iterable[Entry]) -> bytes:
    description = bytearray()
    for path, (mode, mtime_ns, uid, gid), target in entries:
        folded_time = 2 * mtime_ns if mtime_ns >= 0 else -2 * mtime_ns - 1
        description += varint.pack(mode, uid, gid, folded_time, len(path), len(target)) + path + target
    if len(description) > MAX_DESCRIPTION:
        raise CodecError("the tree has too many names for one archive; split it, or use sqpack")
    return bytes(description)


def unpack_entries(description: bytes) -> Iterator[Entry]:
    offset = 0
    while offset < len(description):
        is_first = offset == 0
        (mode, uid, gid, folded_time, path_size, target_size), start = varint.unpack(description, offset, 6)
        middle = start + path_size
        offset = middle + target_size
        if offset > len(description) or max(path_size, target_size) > MAX_PATH:
            raise CorruptDataError(f"damaged: a path is cut short or longer than {MAX_PATH} bytes")
        if mode > 0xFFFF or stat.S_IFMT(mode) not in KINDS:
            raise CorruptDataError("damaged: an entry is of no known kind")
        if is_first != (path_size == 0) or (is_first and not stat.S_ISDIR(mode)):
            raise CorruptDataError("damaged: the tree does not have one root")
        mtime_ns = -(folded_time + 1) // 2 if folded_time & 1 else folded_time // 2
        yield Entry(
            description[start:middle], Attributes(mode, mtime_ns, uid, gid), description[middle:offset]
        )
