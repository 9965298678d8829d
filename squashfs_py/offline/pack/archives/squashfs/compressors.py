"""Decodes one block, under each compressor that mksquashfs offers. None needs the options that an image records."""

import lzma
import struct
import zlib
from collections.abc import Callable
from typing import Any

import lzallright
from lz4 import block as lz4

from sqcodecs.algorithms.zstd import library as zstd

from ..member import ArchiveError

_XZ_MEMORY = 1 << 27  # mksquashfs needs 1 MiB
_LZMA_HEADER = struct.Struct("<B4xQ")  # settings, the dictionary's size, the content's size
_ERRORS = (ValueError, struct.error, zlib.error, lzma.LZMAError, lz4.LZ4BlockError, lzallright.LZOError)


class BlockError(ArchiveError):
    """The damage ends with this block."""

    def __init__(self) -> None:
        super().__init__("the image is damaged: a block cannot be decoded")


def _whole(decompressor: Any, data: bytes, limit: int) -> bytes:
    content: bytes = decompressor.decompress(data, limit + 1)
    if not decompressor.eof:
        raise BlockError
    return content


def _lzma(data: bytes, limit: int) -> bytes:
    """Some writers add an end mark and some do not, so this goes by the size."""
    settings, size = _LZMA_HEADER.unpack_from(data)
    options = {"lc": settings % 9, "lp": settings // 9 % 5, "pb": settings // 45, "dict_size": limit}
    decompressor = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=[{"id": lzma.FILTER_LZMA1, **options}])
    content = decompressor.decompress(data[_LZMA_HEADER.size :], min(size, limit))
    if len(content) != size:
        raise BlockError
    return content


def _lzo(data: bytes, limit: int) -> bytes:
    """The library takes no limit, and builds up to 255 times its input. One such block ends the run."""
    content = lzallright.LZOCompressor.decompress(data, limit)
    if len(content) > 4 * limit:
        raise ArchiveError("the image is damaged: a block grows far past its size, as a bomb does")
    return content


def _xz(data: bytes, limit: int) -> bytes:
    try:
        return _whole(lzma.LZMADecompressor(lzma.FORMAT_XZ, _XZ_MEMORY), data, limit)
    except lzma.LZMAError as error:
        if "unsupported options" in str(error):  # a header with a sound checksum, so no damage
            raise ArchiveError("its xz filter is newer than the liblzma of this Python") from None
        raise


_BY_ID: dict[int, Callable[[bytes, int], bytes]] = {
    1: lambda data, limit: _whole(zlib.decompressobj(), data, limit),
    2: _lzma,
    3: _lzo,
    4: _xz,
    5: lambda data, limit: lz4.decompress(data, uncompressed_size=limit),
    6: lambda data, limit: _whole(zstd.ZstdDecompressor(), data, limit),
}
IDS = _BY_ID.keys()


def decode(compressor: int, data: bytes, limit: int) -> bytes:
    try:
        content = _BY_ID[compressor](data, limit)
    except (*_ERRORS, zstd.ZstdError):
        raise BlockError from None
    if not 0 < len(content) <= limit:
        raise BlockError
    return content
