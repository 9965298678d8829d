"""Deflate. The payload is one stream as in RFC 1951, without the wrapping of zlib or gzip."""

import zlib

from ..errors import CorruptDataError

_BARE_STREAM = -15  # a negative window size leaves out header and checksum


def encode(data: bytes, level: int = 9) -> bytes:
    """Levels run from 1 to 9."""
    return zlib.compress(data, level, _BARE_STREAM)


def decode(payload: bytes, size: int) -> bytes:
    decoder = zlib.decompressobj(_BARE_STREAM)
    try:
        data = decoder.decompress(payload, size + 1)  # a limit of 0 would mean none
    except zlib.error:
        raise CorruptDataError("deflate data is damaged") from None
    if len(data) != size or not decoder.eof or decoder.unused_data:
        raise CorruptDataError("deflate data does not end at its declared size")
    return data
