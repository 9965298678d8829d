"""RFC 1952. Members that follow each other are one stream, as they are for `gunzip`."""

from collections.abc import Iterator

from ..scanning import Cursor, Part, Stream, inflated

_MAGIC = b"\x1f\x8b\x08"
_CHECKSUM, _EXTRA, _NAME, _COMMENT, _RESERVED = 2, 4, 8, 16, 0xE0
_LONGEST_TEXT = 4096
_TRAILER = 8


def scan(cursor: Cursor) -> Iterator[Stream]:
    while (yield from cursor.find(_MAGIC)):
        start = cursor.position
        yield _members(cursor)
        cursor.position = max(cursor.position, start + 1)


def _members(cursor: Cursor) -> Iterator[Part]:
    while _pass_header(cursor) and (yield from inflated(cursor)):
        cursor.read(_TRAILER)


def _pass_header(cursor: Cursor) -> bool:
    fixed = cursor.peek(10)
    if len(fixed) < 10 or not fixed.startswith(_MAGIC) or fixed[3] & _RESERVED:
        return False
    flags = fixed[3]
    cursor.position += len(fixed)
    if flags & _EXTRA:
        cursor.read(int.from_bytes(cursor.read(2), "little"))
    for text in _NAME, _COMMENT:
        if flags & text:
            cursor.position += cursor.peek(_LONGEST_TEXT).find(0) + 1
    cursor.read(2 if flags & _CHECKSUM else 0)
    return True
