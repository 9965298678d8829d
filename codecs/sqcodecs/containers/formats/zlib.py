"""RFC 1950: two bytes, a deflate stream and a checksum."""

from collections.abc import Iterator

from ..scanning import Cursor, Stream, inflated


def scan(cursor: Cursor) -> Iterator[Stream]:
    if cursor.position == 0:
        cursor.read(2)
        yield inflated(cursor)
