"""Zip, by its local headers. The directory at the end is literal, so nothing has to seek."""

import re
import struct
from collections.abc import Iterator

from ..scanning import NOTHING, Cursor, Stream, inflated, stored, stored_until

_MAGIC = b"PK\3\4"
_HEADER = struct.Struct("<6xHH8xI4xHH")
_STORED, _DEFLATED = 0, 8
_ENCRYPTED, _SIZES_FOLLOW = 1, 8
_ZIP64, _SEE_ZIP64 = 1, 0xFFFFFFFF
# A stored member's two sizes are equal. The next header follows them.
_DESCRIPTOR = re.compile(rb"PK\x07\x08.{4}(.{4}|.{8})\1PK", re.DOTALL)
_LONGEST_DESCRIPTOR = 26


def scan(cursor: Cursor) -> Iterator[Stream]:
    while (yield from cursor.find(_MAGIC)):
        header = cursor.read(_HEADER.size)
        if len(header) < _HEADER.size:
            return
        flags, method, size, name_size, extra_size = _HEADER.unpack(header)
        extra = cursor.read(name_size + extra_size)[name_size:]
        size = _large_size(extra) if size == _SEE_ZIP64 else size
        if flags & _ENCRYPTED or method not in (_STORED, _DEFLATED):
            cursor.position += size
            yield NOTHING
        elif method == _DEFLATED:
            yield inflated(cursor)
        elif size or not flags & _SIZES_FOLLOW:
            yield stored(cursor, size)
        else:
            yield stored_until(cursor, _DESCRIPTOR, _LONGEST_DESCRIPTOR)


def _large_size(extra: bytes) -> int:
    at = 0
    while at + 20 <= len(extra):
        tag, length = struct.unpack_from("<HH", extra, at)
        if tag == _ZIP64:
            return int.from_bytes(extra[at + 12 : at + 20], "little")  # it follows the plain size
        at += 4 + length
    return 0
