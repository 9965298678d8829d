"""Walks the directories. No byte of a listing is read twice, so no image can loop or multiply its names."""

import struct
from collections.abc import Iterator
from stat import S_ISDIR

from .....index.rows import is_valid_name
from ..member import MAX_PATH
from .image import Claims, Image, damaged
from .inodes import Inodes, Node

_RUN = struct.Struct("<II4x")  # entries less one, and the block that has their inodes
_ENTRY = struct.Struct("<H4xH")  # the inode's offset, and the name's length less one
_MAX_RUN = _MAX_NAME = 256


def walk(image: Image, inodes: Inodes) -> Iterator[tuple[bytes, int, Node]]:
    """Yield each path with its inode's reference, parents first. The root's path is empty."""
    claims = Claims()
    reference = image.superblock.root
    root = inodes.read(reference)[0]
    if not S_ISDIR(root.inode.mode):
        raise damaged("its root is no directory")
    yield b"", reference, root
    stack = [(b"", _listing(image, root, claims))]
    while stack:
        prefix, entries = stack[-1]
        for name, reference in entries:
            path, node = prefix + name, inodes.read(reference)[0]
            yield path, reference, node
            if node.listing_size and len(path) <= MAX_PATH:
                stack.append((path + b"/", _listing(image, node, claims)))
                break
        else:
            stack.pop()


def _listing(image: Image, directory: Node, claims: Claims) -> Iterator[tuple[bytes, int]]:
    cursor = image.cursor(image.superblock.directory_table, directory.start)
    left = directory.listing_size
    previous = b""

    def claim(block: int, offset: int, length: int) -> None:
        if not claims.claim(block, offset, length):
            raise damaged("a directory lies inside itself, or in two places")

    def read(size: int) -> bytes:
        nonlocal left
        if size > left:
            raise damaged("a directory's entries run past its size")
        left -= size
        return cursor.read(size, claim)

    while left:
        last, block = _RUN.unpack(read(_RUN.size))
        if last >= _MAX_RUN:
            raise damaged("a run of names is too long")
        for _ in range(last + 1):
            offset, length = _ENTRY.unpack(read(_ENTRY.size))
            if length >= _MAX_NAME or not is_valid_name(name := read(length + 1)):
                raise damaged("a name is too long, is '.' or '..', or has a slash or a zero byte in it")
            if name <= previous:
                raise damaged("a directory has a name twice, or out of order")
            previous = name
            yield name, block << 16 | offset
