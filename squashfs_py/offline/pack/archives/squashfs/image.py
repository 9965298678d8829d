"""The superblock, and the blocks that it leads to."""

import os
import re
import struct
from collections.abc import Callable
from functools import lru_cache
from typing import Any, BinaryIO, NamedTuple

from ..member import ArchiveError
from . import compressors
from .compressors import BlockError

MAGIC = b"hsqs"
METADATA_BLOCK = 8192

_SUPERBLOCK = struct.Struct("<4s4I6H8Q")
_BLOCK_SHIFTS = range(12, 21)
_PLAIN_METADATA, _PLAIN_DATA = 1 << 15, 1 << 24  # bits of a block's stored size
_MAX_PADDING = 1 << 16
_CACHED_METADATA = 2048  # blocks
_MAX_CLAIMED = 1 << 18  # blocks of one table: 2 GiB, or some fifty million names


class Superblock(NamedTuple):
    magic: bytes
    inodes: int
    time: int
    block_size: int
    fragments: int
    compressor: int
    block_shift: int
    flags: int
    ids: int
    major: int
    minor: int
    root: int
    size: int
    id_table: int
    xattr_table: int
    inode_table: int
    directory_table: int
    fragment_table: int
    export_table: int


def damaged(what: str) -> ArchiveError:
    return ArchiveError(f"the image is damaged: {what}")


class Image:
    """Positions count from the superblock, which lies at `start` in the file."""

    def __init__(self, file: BinaryIO, start: int) -> None:
        self._file = file
        self._start = start
        room = file.seek(0, os.SEEK_END) - start  # a block device has no st_size
        file.seek(start)
        self.superblock = _parse_superblock(file.read(_SUPERBLOCK.size))
        if self.superblock.size > room:
            raise ArchiveError(f"the image is cut short: it has {room} of its {self.superblock.size} bytes")
        self.metadata = lru_cache(_CACHED_METADATA)(self._metadata)

    def read(self, position: int, size: int) -> bytes:
        if position + size <= self.superblock.size:
            self._file.seek(self._start + position)
            if len(data := self._file.read(size)) == size:
                return data
        raise BlockError

    def data(self, position: int, stored: int) -> bytes:
        """A block of a file, or of fragments."""
        length, limit = stored_length(stored), self.superblock.block_size
        if length > limit:
            raise BlockError
        data = self.read(position, length)
        return data if stored & _PLAIN_DATA else compressors.decode(self.superblock.compressor, data, limit)

    def row(self, table: int, count: int, layout: struct.Struct, number: int) -> tuple[Any, ...]:
        """A table of owners, fragments or attributes starts with the positions of its blocks."""
        if number >= count:
            raise damaged("an inode names a row past the end of a table")
        block, offset = divmod(number * layout.size, METADATA_BLOCK)
        position = int.from_bytes(self.read(table + 8 * block, 8), "little")
        return Cursor(self, position, offset).unpack(layout)

    def cursor(self, table: int, reference: int, end: int | None = None) -> "Cursor":
        return Cursor(self, table + (reference >> 16), reference & 0xFFFF, end)

    def _metadata(self, position: int) -> tuple[bytes, int]:
        """A block's content, and the position of the next."""
        stored = int.from_bytes(self.read(position, 2), "little")
        length = stored & ~_PLAIN_METADATA
        if not 0 < length <= METADATA_BLOCK:
            raise BlockError
        data = self.read(position + 2, length)
        if not stored & _PLAIN_METADATA:
            data = compressors.decode(self.superblock.compressor, data, METADATA_BLOCK)
        return data, position + 2 + length


def stored_length(stored: int) -> int:
    return stored & ~_PLAIN_DATA


class Cursor:
    """Reads metadata, across the borders of its blocks."""

    __slots__ = ("_end", "_image", "block", "offset")

    def __init__(self, image: Image, block: int, offset: int, end: int | None = None) -> None:
        self._image = image
        self._end = image.superblock.size if end is None else end
        self.block = block
        self.offset = offset

    def read(self, size: int, on_span: Callable[[int, int, int], None] | None = None) -> bytes:
        pieces = []
        while size:
            if self.block >= self._end:
                raise damaged("an inode runs past the end of its table")
            content, following = self._image.metadata(self.block)
            if self.offset > len(content):
                raise damaged("a reference points past the end of its block")
            pieces.append(piece := content[self.offset : self.offset + size])
            if on_span:
                on_span(self.block, self.offset, len(piece))
            size -= len(piece)
            self.offset += len(piece)
            if self.offset == len(content):
                self.block, self.offset = following, 0
        return b"".join(pieces)

    def unpack(self, layout: struct.Struct) -> tuple[Any, ...]:
        return layout.unpack(self.read(layout.size))


class Claims:
    """Which bytes of a table have been met, at one bit for each."""

    def __init__(self) -> None:
        self._masks: dict[int, int] = {}

    def claim(self, block: int, offset: int, length: int) -> bool:
        """False if any of these bytes was claimed before."""
        old, new = self._masks.get(block, 0), (1 << length) - 1 << offset
        self._masks[block] = old | new
        if len(self._masks) > _MAX_CLAIMED:
            raise ArchiveError("its inodes or its names are past the limit of 2 GiB")
        return not old & new


def find(prefix: bytes, end: int) -> int | None:
    """Where in the first bytes of a file an image starts that, but for its padding, runs to the file's end."""
    for found in re.finditer(MAGIC + rb"(?=.{24}\x04\0\0\0.{8}(.{8}))", prefix, re.DOTALL):
        if 0 <= end - found.start() - int.from_bytes(found[1], "little") < _MAX_PADDING:
            return found.start()
    return None


def _parse_superblock(data: bytes) -> Superblock:
    if len(data) < _SUPERBLOCK.size:
        raise ArchiveError("the image is cut short")
    block = Superblock._make(_SUPERBLOCK.unpack(data))
    version = struct.unpack_from("<HH" if block.magic == MAGIC else ">HH", data, 28)
    if version != (4, 0) or block.magic != MAGIC:
        order = "" if block.magic == MAGIC else "big-endian "
        raise ArchiveError(
            f"is {order}SquashFS {version[0]}.{version[1]}, not the 4.0 that Linux mounts, so it needs unsquashfs"
        )
    if block.compressor not in compressors.IDS:
        raise ArchiveError(f"the image's compressor, number {block.compressor}, is unknown")
    if block.block_shift not in _BLOCK_SHIFTS or block.block_size != 1 << block.block_shift:
        raise damaged("its block size is not a power of two from 4 KiB to 1 MiB")
    if not _SUPERBLOCK.size <= block.inode_table < block.directory_table <= block.size:
        raise damaged("its tables are out of order")
    return block
