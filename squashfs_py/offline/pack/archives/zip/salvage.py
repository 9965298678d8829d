"""The whole files of a zip that has lost its list, found by their own headers."""

import os
import re
import struct
from collections.abc import Iterator
from typing import BinaryIO

from .entry import SIZES_FOLLOW, SPLIT_MAGIC, Entry, read_at, read_header

_MARK = re.compile(rb"PK(?:\x07\x08|\x03\x04|\x01\x02)")
_SIZES = (struct.Struct("<IQQ"), struct.Struct("<III"))  # the checksum, and the sizes stored and plain
_MARGIN = 28
_STEP = 1 << 16


def entries(file: BinaryIO) -> Iterator[Entry]:
    offset, end = 0, file.seek(0, os.SEEK_END)
    while found := read_header(file, offset):
        entry, start = found
        offset = start + entry.stored
        if entry.flags & SIZES_FOLLOW:
            if not (sizes := _sizes_after(file, start, end)):
                return
            crc, stored, size, offset = sizes
            entry = entry._replace(crc=crc, stored=stored, size=size)
        elif not entry.stored and read_at(file, offset, 2) != b"PK":
            return  # its maker was stopped before it went back to fill in the sizes
        if offset > end:
            return
        yield entry


def _sizes_after(file: BinaryIO, start: int, end: int) -> tuple[int, int, int, int] | None:
    """Also where they end. They lie beside a mark, and know how far they are from `start`."""
    for at in range(start, end, _STEP):
        base = max(start, at - _MARGIN)
        piece = read_at(file, base, _STEP + 2 * _MARGIN)
        for mark in _MARK.finditer(piece, at - base, at - base + _STEP + 3):
            for layout in _SIZES:
                is_marked = mark[0] == SPLIT_MAGIC
                first = mark.end() if is_marked else mark.start() - layout.size
                last = first + layout.size
                if first < 0 or last > len(piece) or not b"PK".startswith(piece[last : last + 2]):
                    continue
                crc, stored, size = layout.unpack_from(piece, first)
                if start + stored == base + first - len(SPLIT_MAGIC) * is_marked:
                    return crc, stored, size, base + last
    return None
