"""Inodes, with their owners and extended attributes."""

import stat
import struct
from functools import lru_cache
from typing import NamedTuple

from .....index.rows import MAX_TARGET, MAX_XATTRS, Inode
from .....store.linux_xattrs import MAX_VALUE
from .image import Cursor, Image, damaged

NONE = 0xFFFFFFFF  # in place of a fragment's number, or that of a list of attributes

_NO_TABLE = (1 << 64) - 1
_HEADER = struct.Struct("<4HI4x")  # type, permissions, rows of the owner and the group, mtime
_NUMBER = struct.Struct("<I")
_KINDS = (stat.S_IFDIR, stat.S_IFREG, stat.S_IFLNK, stat.S_IFBLK, stat.S_IFCHR, stat.S_IFIFO, stat.S_IFSOCK)
_DIRECTORY, _LONG_DIRECTORY = struct.Struct("<I4xHH4x"), struct.Struct("<4xII6xHI")
_FILE, _LONG_FILE = struct.Struct("<4I"), struct.Struct("<QQ12x3I")
_AFTER_LINK_COUNT = struct.Struct("<4xI")
_DOTS = 3  # a directory's size counts "." and "..", which are not stored

_XATTR_TABLE = struct.Struct("<QI4x")  # where the lists start, and their number
_XATTR_ROW = struct.Struct("<QI4x")  # a list's reference, and its length
_XATTR_NAME = struct.Struct("<HH")
_NAMESPACES = (b"user.", b"trusted.", b"security.")
_ELSEWHERE = 0x100  # the value is a reference to the value


class Node(NamedTuple):
    inode: Inode
    xattrs: int = NONE
    start: int = 0  # of a file's blocks; the reference of a directory's listing
    listing_size: int = 0
    fragment: int = NONE
    fragment_offset: int = 0


class Inodes:
    def __init__(self, image: Image) -> None:
        self._image = image
        self._id = lru_cache(None)(self._read_id)  # there are at most 65,535
        self.xattrs = lru_cache(64)(self._read_xattrs)

    def read(self, reference: int) -> tuple[Node, Cursor]:
        """The cursor stands at a file's list of blocks."""
        superblock = self._image.superblock
        cursor = self._image.cursor(superblock.inode_table, reference, superblock.directory_table)
        code, permissions, owner, group, seconds = cursor.unpack(_HEADER)
        if not 0 < code <= 2 * len(_KINDS):
            raise damaged("an inode is of no known kind")
        is_long, kind = code > len(_KINDS), _KINDS[(code - 1) % len(_KINDS)]
        time = seconds * 10**9
        common = kind | permissions & 0o7777, self._id(owner), self._id(group), 1
        xattrs = NONE
        if kind == stat.S_IFREG:
            if is_long:
                start, size, fragment, offset, xattrs = cursor.unpack(_LONG_FILE)
            else:
                start, fragment, offset, size = cursor.unpack(_FILE)
            return Node(Inode(*common, size, time, time, time), xattrs, start, 0, fragment, offset), cursor
        inode = Inode(*common, 0, time, time, time)
        if kind == stat.S_IFDIR:
            if is_long:
                size, block, offset, xattrs = cursor.unpack(_LONG_DIRECTORY)
            else:
                block, size, offset = cursor.unpack(_DIRECTORY)
            return Node(inode, xattrs, block << 16 | offset, max(size - _DOTS, 0)), cursor
        if kind == stat.S_IFLNK:
            (size,) = cursor.unpack(_AFTER_LINK_COUNT)
            if size > 16 * MAX_TARGET:  # one that is merely too long for a store costs only itself
                raise damaged("a link's target is too long")
            inode = inode._replace(target=cursor.read(size))
        elif kind in (stat.S_IFBLK, stat.S_IFCHR):
            inode = inode._replace(device=cursor.unpack(_AFTER_LINK_COUNT)[0])
        else:
            cursor.unpack(_NUMBER)
        return Node(inode, cursor.unpack(_NUMBER)[0] if is_long else NONE), cursor

    def _read_id(self, number: int) -> int:
        superblock = self._image.superblock
        return int(self._image.row(superblock.id_table, superblock.ids, _NUMBER, number)[0])

    def _read_xattrs(self, number: int) -> dict[bytes, bytes]:
        """Stops once they are more than a store can hold, which whoever packs them then reports."""
        image, table = self._image, self._image.superblock.xattr_table
        if number == NONE or table == _NO_TABLE:
            return {}
        lists, rows = _XATTR_TABLE.unpack(image.read(table, _XATTR_TABLE.size))
        reference, count = image.row(table + _XATTR_TABLE.size, rows, _XATTR_ROW, number)
        cursor = image.cursor(lists, reference)
        found: dict[bytes, bytes] = {}
        room = MAX_XATTRS
        while len(found) < count and room >= 0:
            code, length = cursor.unpack(_XATTR_NAME)
            if code & ~_ELSEWHERE >= len(_NAMESPACES):
                raise damaged("an extended attribute is of no known kind")
            name, value = _NAMESPACES[code & ~_ELSEWHERE] + cursor.read(length), _value(cursor)
            if code & _ELSEWHERE:
                value = _value(image.cursor(lists, int.from_bytes(value[:8], "little")))
            if name in found:
                raise damaged("a file has two extended attributes of one name")
            found[name] = value
            room -= len(name) + len(value)
        return found


def _value(cursor: Cursor) -> bytes:
    (size,) = cursor.unpack(_NUMBER)
    if size > MAX_VALUE:
        raise damaged("an extended attribute is too long")
    return cursor.read(size)
