"""PDF, by the keyword `stream`. What follows it shows the filter, so no object has to be parsed."""

import re
from collections.abc import Iterator

from ..kinds import JPEG, ZLIB_HEADERS, kind_of
from ..scanning import NOTHING, Cursor, Stream, inflated, stored_until

_KEYWORD = b"stream"
_ENDING = re.compile(rb"\r?\n?endstream")
_LONGEST_ENDING = 11


def scan(cursor: Cursor) -> Iterator[Stream]:
    while (yield from cursor.find(_KEYWORD)):
        cursor.position += len(_KEYWORD)
        cursor.position += 2 if cursor.peek(2) == b"\r\n" else 1
        start = cursor.peek(3)
        if start[:2] in ZLIB_HEADERS:
            cursor.position += 2
            yield inflated(cursor)
        elif kind_of(start) == JPEG:
            yield stored_until(cursor, _ENDING, _LONGEST_ENDING)
        else:
            yield NOTHING
