"""Brotli. The payload is one stream as in RFC 7932, which has no checksum."""

import brotli

from ..errors import CorruptDataError

_WINDOW_MARGIN = 16  # a window of n bits reaches back 2**n - 16 bytes
_STEP = 1 << 14


def encode(data: bytes, level: int = 9) -> bytes:
    """Levels run from 0 to 11; the last two are many times slower."""
    # Up to 16 bits the library picks weaker match finders, so small blocks get more window than they need.
    window_bits = min(max((len(data) + _WINDOW_MARGIN).bit_length(), 18), 24)
    payload: bytes = brotli.compress(data, quality=level, lgwin=window_bits)
    return payload


def decode(payload: bytes, size: int) -> bytes:
    decoder = brotli.Decompressor()
    try:
        # The library checks the limit only between ever larger leaps: ask for little at a time.
        pieces = [decoder.process(payload, output_buffer_limit=_STEP)]
        made = len(pieces[0])
        while pieces[-1] and made <= size and not decoder.is_finished():
            pieces.append(decoder.process(b"", output_buffer_limit=_STEP))
            made += len(pieces[-1])
    except brotli.error:
        raise CorruptDataError("brotli data is damaged") from None
    if made != size or not decoder.is_finished():
        raise CorruptDataError("brotli data does not end at its declared size")
    return b"".join(pieces)
