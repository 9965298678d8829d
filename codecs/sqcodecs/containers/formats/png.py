"""PNG: one zlib stream, which the headers and checksums of its IDAT chunks interrupt."""

from collections.abc import Iterator

from ..scanning import NOTHING, Cursor, Stream, inflated

_SIGNATURE = 8
_ZLIB_HEADER = 2
_CHECKSUM = 4
_MOST_CHUNKS = 4096  # before the image


def scan(cursor: Cursor) -> Iterator[Stream]:
    if cursor.position:
        return
    cursor.position = _SIGNATURE
    for _ in range(_MOST_CHUNKS):
        size, name = _chunk_header(cursor)
        if name == b"IDAT" and size >= _ZLIB_HEADER:
            cursor.position += _ZLIB_HEADER
            yield inflated(cursor, _runs(cursor, size - _ZLIB_HEADER))
        if name in (b"IDAT", b""):
            return
        cursor.position += size + _CHECKSUM
        yield NOTHING


def _runs(cursor: Cursor, size: int) -> Iterator[int]:
    yield size
    while True:
        cursor.position += _CHECKSUM
        size, name = _chunk_header(cursor)
        if name != b"IDAT" or not size:
            return
        yield size


def _chunk_header(cursor: Cursor) -> tuple[int, bytes]:
    header = cursor.read(8)
    return int.from_bytes(header[:4]), header[4:]
