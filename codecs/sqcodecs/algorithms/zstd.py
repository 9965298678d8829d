"""Zstandard."""

from backports import zstd

from ..context import NO_CONTEXT, Context
from ..errors import CorruptDataError


def encode(data: bytes, level: int = 9, context: Context = NO_CONTEXT) -> bytes:
    return zstd.compress(data, level)


def decode(payload: bytes, size: int, context: Context = NO_CONTEXT) -> bytes:
    try:
        return zstd.ZstdDecompressor().decompress(payload, size + 1)
    except zstd.ZstdError as error:
        raise CorruptDataError(f"zstd data is damaged: {error}") from None
