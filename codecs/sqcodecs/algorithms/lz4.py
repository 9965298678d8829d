"""LZ4. The payload is one LZ4 block, without frame, size or checksum."""

from lz4 import block

from ..errors import CorruptDataError

_FIRST_SEARCHING_LEVEL = 3
_MAX_EXPANSION = 255  # what one byte of a match's length can add


def encode(data: bytes, level: int = 1) -> bytes:
    """Levels 1 and 2 take the first match; 3 to 12 search ever harder."""
    mode = "high_compression" if level >= _FIRST_SEARCHING_LEVEL else "default"
    payload: bytes = block.compress(data, mode=mode, compression=level, store_size=False)
    return payload


def decode(payload: bytes, size: int) -> bytes:
    if size > len(payload) * _MAX_EXPANSION:  # the library would allocate it first
        raise CorruptDataError("lz4 data is too short for its declared size")
    try:
        data: bytes = block.decompress(payload, uncompressed_size=size)
    except (block.LZ4BlockError, ValueError):
        raise CorruptDataError("lz4 data is damaged") from None
    return data
