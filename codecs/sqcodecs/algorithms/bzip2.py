"""bzip2. The payload is one .bz2 stream without its first three bytes, which never vary."""

import bz2

from ..errors import CorruptDataError

_MAGIC = b"BZh"
_BYTES_PER_LEVEL = 100_000


def encode(data: bytes, level: int = 9) -> bytes:
    """The level, 1 to 9, is how many hundred thousand bytes are sorted together."""
    # Both sides allocate by the level. A first pass over runs can grow the data by a quarter.
    enough = (len(data) * 5 // 4 + 100) // _BYTES_PER_LEVEL + 1
    return bz2.compress(data, min(level, enough))[len(_MAGIC) :]


def decode(payload: bytes, size: int) -> bytes:
    decoder = bz2.BZ2Decompressor()
    try:
        data = decoder.decompress(_MAGIC + payload, size + 1)
    except (OSError, ValueError):
        raise CorruptDataError("bzip2 data is damaged") from None
    if len(data) != size or not decoder.eof or decoder.unused_data:
        raise CorruptDataError("bzip2 data does not end at its declared size")
    return data
