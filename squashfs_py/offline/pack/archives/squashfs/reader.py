"""Turns an image into members. The whole tree is checked first, so a hostile one never reaches a store."""

import struct
from collections.abc import Iterator
from functools import lru_cache, partial
from stat import S_ISDIR
from typing import BinaryIO

from ...names import SourceError
from ..member import Member
from ..pieces import chunks_of
from .compressors import BlockError
from .image import Claims, Cursor, Image, damaged, stored_length
from .inodes import NONE, Inodes, Node
from .tree import walk

_FRAGMENT = struct.Struct("<QI4x")  # its position and stored size
_SIZES_AT_ONCE = 2048
_WAITING_BYTES = 48 << 20
_PER_WAITING = 180  # bytes of memory, beside the path


class SquashfsReader:
    def __init__(self, file: BinaryIO, start: int = 0) -> None:
        self._image = Image(file, start)
        self._inodes = Inodes(self._image)
        self._fragment = lru_cache(1)(self._read_fragment)
        self._linked: set[int] = set()  # the inodes that have several names, whatever their counts say
        self.total_bytes = 0
        self._survey()

    def members(self) -> Iterator[Member]:
        """Files that end in a fragment wait, to come in the order of the fragments, which is any after `-sort`."""
        waiting: list[tuple[int, bytes, int]] = []
        room = _WAITING_BYTES
        for path, reference, node in walk(self._image, self._inodes):
            if node.fragment == NONE:
                yield self._member(path, reference)
                continue
            waiting.append((node.fragment, path, reference))
            room -= _PER_WAITING + len(path)
            if room < 0:
                yield from self._by_fragment(waiting)
                waiting, room = [], _WAITING_BYTES
        yield from self._by_fragment(waiting)

    def _survey(self) -> None:
        claims = Claims()
        superblock = self._image.superblock
        for _, reference, node in walk(self._image, self._inodes):
            if claims.claim(reference >> 16, reference & 0xFFFF, 1):
                self._inodes.xattrs(node.xattrs)
                if superblock.fragments <= node.fragment != NONE:
                    raise damaged("a file ends in a fragment that is not there")
            elif S_ISDIR(node.inode.mode):
                raise damaged("a directory lies inside itself, or in two places")
            else:
                self._linked.add(reference)
                continue
            self.total_bytes += node.inode.size

    def _by_fragment(self, waiting: list[tuple[int, bytes, int]]) -> Iterator[Member]:
        waiting.sort(key=lambda file: file[0])
        return (self._member(path, reference) for _, path, reference in waiting)

    def _member(self, path: bytes, reference: int) -> Member:
        node, sizes = self._inodes.read(reference)
        return Member(
            path,
            node.inode,
            self._inodes.xattrs(node.xattrs),
            chunks=partial(chunks_of, self._pieces(node, sizes)),
            identity=reference if reference in self._linked else None,
        )

    def _pieces(self, node: Node, sizes: Cursor) -> Iterator[tuple[int, bytes]]:
        """Blocks stand alone, so a damaged one costs only the files that use it."""
        size, block_size = node.inode.size, self._image.superblock.block_size
        tail = 0 if node.fragment == NONE else size % block_size
        position = node.start
        try:
            for number, stored in _stored_sizes(sizes, -((tail - size) // block_size)):
                content = self._image.data(position, stored)
                if len(content) != min(block_size, size - number * block_size):
                    raise BlockError
                yield number * block_size, content
                position += stored_length(stored)
            if tail:
                content = self._fragment(node.fragment)[node.fragment_offset : node.fragment_offset + tail]
                if len(content) != tail:
                    raise BlockError
                yield size - tail, content
        except BlockError:
            raise SourceError("its data in the image is damaged") from None

    def _read_fragment(self, number: int) -> bytes:
        """Empty if it is damaged, so that this is remembered too."""
        image = self._image
        table, count = image.superblock.fragment_table, image.superblock.fragments
        try:
            return image.data(*image.row(table, count, _FRAGMENT, number))
        except BlockError:
            return b""


def _stored_sizes(cursor: Cursor, count: int) -> Iterator[tuple[int, int]]:
    """Yield the number and the stored size of each block that is no hole."""
    for first in range(0, count, _SIZES_AT_ONCE):
        data = cursor.read(4 * min(_SIZES_AT_ONCE, count - first))
        if data.count(0) < len(data):
            for number, (stored,) in enumerate(struct.iter_unpack("<I", data), first):
                if stored_length(stored):
                    yield number, stored
