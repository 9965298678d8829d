"""The file format of `lzop`: a header, then blocks of LZO1X."""

import struct
import zlib
from collections.abc import Iterator

from lzallright import LZOCompressor, LZOError

from .inflating import damaged
from .member import ArchiveError, exactly
from .stream import Stream

MAGIC = b"\x89LZO\0\r\n\x1a\n"

_MAX_BLOCK = 256 << 10  # as in lzop; the library has no limit on output, and a byte can become 255
_PLAIN_SUMS = {0x1: zlib.adler32, 0x100: zlib.crc32}  # by their flags
_STORED_SUMS = (0x2, 0x200)
_EXTRA_FIELD, _FILTER, _HEADER_CRC = 0x40, 0x800, 0x1000
_LONGER_HEADER = 0x940  # from this version on


def decode(source: Stream) -> Iterator[bytes]:
    flags = _read_header(source)
    while size := _number(source):
        stored = _number(source)
        if not stored <= size <= _MAX_BLOCK:
            raise damaged("a block is too large")
        sums = {check: _number(source) for flag, check in _PLAIN_SUMS.items() if flags & flag}
        if stored < size:
            source.skip(sum(4 for flag in _STORED_SUMS if flags & flag))
        data = exactly(source.read, stored)
        try:
            data = LZOCompressor.decompress(data, size) if stored < size else data
        except LZOError:
            raise damaged("a block cannot be decoded") from None
        if len(data) != size or any(check(data) != stated for check, stated in sums.items()):
            raise damaged("wrong checksum")
        yield data


def _read_header(source: Stream) -> int:
    """Returns its flags."""
    header = exactly(source.read, len(MAGIC) + 2)[-2:]
    layout = struct.Struct(">8xI12xB" if int.from_bytes(header) >= _LONGER_HEADER else ">5xI8xB")
    header += exactly(source.read, layout.size - 2)
    flags, name_length = layout.unpack(header)
    if flags & _FILTER:
        raise ArchiveError("it was made with `lzop --filter`, which only `lzop -dc` undoes")
    header += exactly(source.read, name_length)
    if _number(source) != (zlib.crc32 if flags & _HEADER_CRC else zlib.adler32)(header):
        raise damaged("wrong checksum")
    if flags & _EXTRA_FIELD:
        source.skip(_number(source) + 4)
    return int(flags)


def _number(source: Stream) -> int:
    return int.from_bytes(exactly(source.read, 4))
