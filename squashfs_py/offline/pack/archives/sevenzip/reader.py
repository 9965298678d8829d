"""Turns a 7z into members. All that its header says is checked before the first."""

import os
import re
import stat
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from typing import BinaryIO

from .....index.rows import MAX_TARGET, Inode
from ...names import SourceError
from ..defaults import default_inode, default_name
from ..member import ArchiveError, Member, Read, cut_chunks, exactly, from_windows_time
from . import coders
from .blocks import END, Block, Blocks, Part
from .entries import Entries, Entry
from .fields import Fields, HeaderError

MAGIC = b"7z\xbc\xaf\x27\x1c"

_START = struct.Struct("<6xBxIQQI")  # version, checksum of the rest; the header's offset, size and checksum
_HEADER, _BLOCKS, _ENTRIES, _PACKED_HEADER = 1, 4, 5, 23
_MAX_HEADER = 512 << 20
_MAX_SIGNATURE = 1 << 16
_PIECE = 1 << 20
_READ_ONLY, _HAS_UNIX_MODE = 1, 0x8000  # attributes


class SevenZipReader:
    def __init__(self, file: BinaryIO, start: int = 0) -> None:
        self._file = file
        self._span = range(start + _START.size, file.seek(0, os.SEEK_END))
        self._block: Block | None = None  # the one that is being decoded
        self._read: Read | None = None  # None once it has failed
        self._offset = 0
        fields = self._header(start)
        fields.expect(_HEADER)
        self._blocks = Blocks(fields if fields.has(_BLOCKS) else _fields(END), self._span, coders.check)
        self._entries = Entries(fields if fields.has(_ENTRIES) else _fields(0, END))
        fields.expect(END)
        if self._entries.with_data != len(self._blocks.sizes):
            raise HeaderError
        self.total_bytes = sum(self._blocks.sizes)

    def members(self) -> Iterator[Member]:
        parts, default_time = self._blocks.parts(), default_inode(self._file).mtime
        for entry in self._entries:
            if entry.is_deletion:
                continue
            part = next(parts) if entry.has_data else None
            member = Member(entry.name or default_name(self._file), _inode(entry, part, default_time))
            if stat.S_ISCHR(member.inode.mode) or stat.S_ISBLK(member.inode.mode):
                member = member._replace(problem="is a device, whose number a 7z does not keep")
            elif part and stat.S_ISLNK(member.inode.mode):
                member = self._with_target(member, part)
            elif part:
                member = member._replace(chunks=partial(self._chunks, part))
            yield member

    def _header(self, start: int) -> Fields:
        self._file.seek(start)
        data = self._file.read(_START.size)
        if not _is_sound_start(data):
            raise ArchiveError("the 7z's first bytes are damaged, or it was never finished")
        version, _, offset, size, checksum = _START.unpack(data)
        if version:
            raise ArchiveError(f"is a 7z of version {version}, which is unknown")
        if offset + size > len(self._span):
            raise ArchiveError("the 7z is cut short, or is the first of several volumes, which cat can join")
        if not size:
            return _fields(_HEADER, END)
        _check_header_size(size)
        self._file.seek(self._span.start + offset)
        if zlib.crc32(data := self._file.read(size)) != checksum:
            raise HeaderError
        fields = Fields(memoryview(data))
        if not fields.has(_PACKED_HEADER):
            return fields
        part = next(Blocks(fields, self._span, coders.check).parts(), None)
        if part is None:
            raise HeaderError
        _check_header_size(part.size)
        header = bytearray()
        try:
            for _, content in self._chunks(part, _PIECE):
                header += content
        except SourceError:
            raise HeaderError from None
        return Fields(memoryview(header))

    def _with_target(self, member: Member, part: Part) -> Member:
        if part.size > MAX_TARGET:
            return member._replace(problem="its target is too long")
        try:
            target = b"".join(content for _, content in self._chunks(part, MAX_TARGET))
        except SourceError as error:
            return member._replace(problem=str(error))
        return member._replace(inode=member.inode._replace(target=target))

    def _chunks(self, part: Part, chunk_size: int) -> Iterator[tuple[int, bytes]]:
        """Parts are asked for in order. Damage costs its file, and at worst those after it in the block."""
        if part.block is not self._block:
            self._block, self._read, self._offset = (
                part.block,
                coders.open_block(self._file, part.block).read,
                0,
            )
        checksum = 0
        try:
            while self._offset < part.offset:
                self._next(min(part.offset - self._offset, _PIECE))
            for position, content in cut_chunks(self._next, [(0, part.size)], chunk_size):
                checksum = zlib.crc32(content, checksum)
                yield position, content
        except ArchiveError:
            self._read = None
        if not self._read or part.checksum not in (checksum, None):
            raise SourceError("its data in the 7z is damaged")

    def _next(self, size: int) -> bytes:
        if not self._read:
            raise ArchiveError
        self._offset += size
        return exactly(self._read, size)


def find(prefix: bytes, end: int) -> int | None:
    """Where in the first bytes of a file an archive starts that, but for a signature, runs to the file's end."""
    for found in re.finditer(re.escape(MAGIC), prefix):
        if _is_sound_start(data := prefix[found.start() : found.start() + _START.size]):
            _, _, offset, size, _ = _START.unpack(data)
            if end - found.start() - offset - size < _MAX_SIGNATURE:
                return found.start()
    return None


def _is_sound_start(data: bytes) -> bool:
    return len(data) == _START.size and _START.unpack(data)[1] == zlib.crc32(data[12:])


def _fields(*tags: int) -> Fields:
    """Stands in for a section that is absent."""
    return Fields(memoryview(bytes(tags)))


def _check_header_size(size: int) -> None:
    if size > _MAX_HEADER:
        raise ArchiveError(f"its list of files is past the limit of {_MAX_HEADER >> 20} MiB")


def _inode(entry: Entry, part: Part | None, default_time: int) -> Inode:
    attributes = entry.attributes or 0
    size = part.size if part else 0
    if attributes & _HAS_UNIX_MODE and attributes >> 16:
        kind, permissions = stat.S_IFMT(attributes >> 16), stat.S_IMODE(attributes >> 16)
    elif entry.is_directory:
        kind, permissions = stat.S_IFDIR, 0o755  # on a folder, Windows means something else by read-only
    else:
        kind, permissions = stat.S_IFREG, 0o444 if attributes & _READ_ONLY else 0o644
    is_special = not size and kind in (stat.S_IFIFO, stat.S_IFSOCK, stat.S_IFCHR, stat.S_IFBLK)
    if kind != stat.S_IFLNK and not is_special:
        kind = stat.S_IFDIR if entry.is_directory else stat.S_IFREG
    mtime = default_time if entry.modified is None else from_windows_time(entry.modified)
    atime = mtime if entry.accessed is None else from_windows_time(entry.accessed)
    size = size if kind == stat.S_IFREG else 0
    return Inode(kind | permissions, os.geteuid(), os.getegid(), 1, size, atime, mtime, mtime)
