"""Tar. One that is not inside another container gives up only the containers in it: the rest packs well as it is."""

from collections.abc import Iterator
from contextlib import suppress

from ..kinds import HEAD_SIZE, kind_of
from ..scanning import NOTHING, Cursor, Stream, stored

_BLOCK = 512
_MAGIC, _MAGIC_AT = b"ustar", 257
_FILES = b"07\0"


def scan(cursor: Cursor) -> Iterator[Stream]:
    cursor.position += -cursor.position % _BLOCK
    while len(header := cursor.read(_BLOCK)) == _BLOCK:
        size = _size(header[124:136]) if header.startswith(_MAGIC, _MAGIC_AT) else 0
        end = cursor.position + size + -size % _BLOCK
        if (
            size
            and header[156] in _FILES
            and (not cursor.is_outermost or kind_of(cursor.peek(min(size, HEAD_SIZE))))
        ):
            yield stored(cursor, size)
        cursor.position = end
        yield NOTHING


def _size(field: bytes) -> int:
    if field[0] == 0x80:
        return int.from_bytes(field[1:])
    with suppress(ValueError):
        return max(0, int(field.strip(b"\0 "), 8))
    return 0
