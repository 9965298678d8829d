"""How a file's sectors are dealt into stripes, and where each thing lies in its sidecar."""

import struct
import zlib
from typing import NamedTuple

from .code import MAX_SHARDS

SECTOR = 4096
MAX_SIZE = 1 << 30  # of a file with parity

_MAGIC = b"sqparity"
_HEADER = struct.Struct("<8sQIBBI")
HEADER_SIZE = _HEADER.size + 4
_MOST_DATA = 236
_USUAL_MOST_PARITY = 16  # the time to encode grows with it


class Shape(NamedTuple):
    """Sector n is in stripe n mod `stripes`, so that a run of bad ones falls evenly on all of them."""

    size: int
    stripes: int
    parity: int  # shards in each stripe
    percent: int  # that was asked for

    @classmethod
    def of(cls, size: int, percent: int) -> "Shape":
        """The least parity that is that share of the sectors, and two shards for each stripe."""
        sectors = _ceiling(size, SECTOR)
        fewest = _ceiling(sectors, min(_MOST_DATA, _USUAL_MOST_PARITY * 100 // percent))
        tried = (
            *range(fewest, min(sectors, fewest + min(fewest, 64)) + 1),
            max(fewest, _ceiling(sectors, 200)),
        )
        shapes = (
            cls(size, stripes, min(sectors, max(2, _ceiling(sectors * percent, stripes * 100))), percent)
            for stripes in tried
        )
        return min(shapes, key=lambda shape: shape.parity_sectors)

    @property
    def sectors(self) -> int:
        return _ceiling(self.size, SECTOR)

    @property
    def data(self) -> int:
        """Shards in each stripe. Those past the file's end are zeros."""
        return _ceiling(self.sectors, self.stripes)

    @property
    def parity_sectors(self) -> int:
        return self.stripes * self.parity

    @property
    def width(self) -> int:
        """Of a shard."""
        return min(SECTOR, self.size)

    @property
    def table_size(self) -> int:
        return 4 * (self.sectors + self.parity_sectors)

    @property
    def sidecar_size(self) -> int:
        return 2 * (HEADER_SIZE + self.table_size) + self.parity_sectors * self.width

    @property
    def lead(self) -> int:
        """The parity's last bytes, which go first, so that no sector of the sidecar holds parts of two shards."""
        return -(HEADER_SIZE + self.table_size) % SECTOR if self.width == SECTOR else 0

    def length_of(self, sector: int) -> int:
        return max(0, min(SECTOR, self.size - sector * SECTOR))


def pack_header(shape: Shape, table: bytes) -> bytes:
    body = _HEADER.pack(_MAGIC, *shape, zlib.crc32(table))
    return body + zlib.crc32(body).to_bytes(4, "little")


def unpack_header(header: bytes) -> tuple[Shape, int] | None:
    """With the checksum of the table. None unless it is sound, and within the limits."""
    if len(header) != HEADER_SIZE or zlib.crc32(header[:-4]) != int.from_bytes(header[-4:], "little"):
        return None
    magic, *fields, checksum = _HEADER.unpack_from(header)
    shape = Shape(*fields)
    is_valid = (
        magic == _MAGIC
        and 0 < shape.size <= MAX_SIZE
        and 0 < shape.stripes <= shape.sectors
        and 0 < shape.parity <= min(shape.data + 1, MAX_SHARDS - shape.data)
    )
    return (shape, checksum) if is_valid else None


def _ceiling(count: int, step: int) -> int:
    return -(-count // step)
