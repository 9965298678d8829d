"""A JPEG wraps nothing. But its codec needs all of it, so one of several chunks becomes a single piece."""

from collections.abc import Iterator

from ...algorithms.jpeg_file import LARGEST_JPEG
from ..scanning import Cursor, Part, Stream


def scan(cursor: Cursor) -> Iterator[Stream]:
    if (
        cursor.position == 0
        and len(whole := cursor.read(LARGEST_JPEG + 1)) <= LARGEST_JPEG
        and len(cursor.held) > 1
    ):
        yield [Part(whole, [(0, len(whole))])]
