"""The ways in which a zip compresses a file."""

import bz2
import struct
from collections.abc import Callable, Iterator

from ...names import SourceError
from ..inflating import (
    UNKNOWN_LZMA_SIZE,
    Decompressor,
    Deflate,
    Deflate64,
    damaged,
    inflated,
    inflated_in_a_row,
    new_lzma,
    new_xz,
    new_zstd,
)
from ..member import TruncatedError, exactly
from ..stream import PIECE, Stream
from .early_methods import exploded, unshrunk
from .entry import ENCRYPTED, Entry

DEFLATE = 8

_MAX_PPMD = 256 << 20
_Method = Callable[[Stream, Entry], Iterator[bytes]]


def _in_a_row(new: Callable[[], Decompressor]) -> _Method:
    return lambda source, entry: inflated_in_a_row(source, new, entry.size)


def _lzma(source: Stream, entry: Entry) -> Iterator[bytes]:
    """Its five bytes of settings have a header of their own. It need not mark its end."""
    coding, window = struct.unpack("<4xBI", exactly(source.read, 9))
    settings = struct.pack("<BI", coding, min(window, entry.size))
    return inflated(source, new_lzma(), settings + UNKNOWN_LZMA_SIZE, entry.size)


def _ppmd(source: Stream, entry: Entry) -> Iterator[bytes]:
    """The library gets all its input at once, as it can hang when it has to wait for more."""
    import pyppmd  # slow to load

    if entry.stored > _MAX_PPMD:
        raise SourceError(f"its PPMd data is past the limit of {_MAX_PPMD >> 20} MiB; unzip it first")
    settings = int.from_bytes(exactly(source.read, 2), "little")
    order, megabytes, restoring = (settings & 15) + 1, (settings >> 4 & 255) + 1, settings >> 12
    data = source.read(entry.stored)
    if order < 2 or restoring > 1 or len(data) < 4:
        raise damaged("impossible settings")
    decoder = pyppmd.Ppmd8Decoder(order, megabytes << 20, restoring)
    for done in range(0, entry.size, PIECE):
        size = min(PIECE, entry.size - done)
        try:
            piece = decoder.decode(b"" if done else data + bytes(1), size)
        except (pyppmd.PpmdError, ValueError) as error:
            raise damaged(error) from None
        if len(piece) < size:
            raise TruncatedError
        yield piece


_METHODS: dict[int, _Method] = {
    0: lambda source, entry: iter(source.some, b""),
    1: lambda source, entry: unshrunk(source),
    6: lambda source, entry: exploded(source, entry.flags, entry.size),
    DEFLATE: lambda source, entry: inflated(source, Deflate(-15)),
    9: lambda source, entry: inflated(source, Deflate64()),
    12: _in_a_row(bz2.BZ2Decompressor),
    14: _lzma,
    20: _in_a_row(new_zstd),
    93: _in_a_row(new_zstd),
    95: _in_a_row(new_xz),
    98: _ppmd,
}


def decoded(source: Stream, entry: Entry) -> Iterator[bytes]:
    """May go on past the file's size."""
    if entry.flags & ENCRYPTED:
        raise SourceError("is encrypted; unzip it first")
    if entry.method not in _METHODS:
        raise SourceError(f"is compressed by method {entry.method}, which is unknown; unzip it first")
    return _METHODS[entry.method](source, entry)
