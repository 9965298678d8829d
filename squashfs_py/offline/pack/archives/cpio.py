"""Reads cpio archives from a stream: newc, crc, odc, and the binary form in either byte order."""

import re
import stat
import struct
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from ....index.rows import MAX_TARGET, Inode
from ..names import SourceError
from .cpio_links import SAMPLE, Links
from .member import ArchiveError, DoubtfulEnd, Member, TruncatedError, cut_chunks, device_number, exactly
from .stream import Stream

_MAX_PATH = 1 << 16  # a longer one is damage; one that is merely too long for a store costs only its file
_TRAILER = b"TRAILER!!!"
_NEW = re.compile(rb"07070([12])" + rb"([0-9A-Fa-f]{8})" * 13)
_PORTABLE = re.compile(rb"070707" + rb"([0-7]{6})" * 7 + rb"([0-7]{11})([0-7]{6})([0-7]{11})")
_BINARY = {b"\xc7\x71": struct.Struct("<2x12H"), b"\x71\xc7": struct.Struct(">2x12H")}
_LONGEST_HEADER = 110
_MAGIC = re.compile(rb"0(?:7(?:0(?:7(?:0(?:[127][0-9A-Fa-f]*)?)?)?)?)?$|\xc7\x71|\x71\xc7|[\xc7\x71]$")
_DEVICES = (stat.S_IFCHR, stat.S_IFBLK)
_TYPES = (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK, stat.S_IFIFO, stat.S_IFSOCK, *_DEVICES)


class _Header(NamedTuple):
    length: int  # its own
    alignment: int  # of the data, and of the next header
    place: tuple[int, ...]  # the file's device and inode
    mode: int
    uid: int
    gid: int
    links: int
    mtime: int
    size: int
    device: int | None
    path_size: int
    checksum: int | None = None


def is_header(start: bytes) -> bool:
    header = _parse(start)
    if header is None or header.alignment != 2:
        return header is not None
    # The binary form's magic has only two bytes.
    return start.find(b"\0", header.length) in (-1, header.length + header.path_size - 1)


def members(source: Stream) -> Iterator[Member]:
    """Stops behind the trailer."""
    return _Reader(source).members()


class _Reader:
    def __init__(self, source: Stream) -> None:
        self._source = source
        self._unread = 0  # of the member in hand
        self._links = Links()

    def members(self) -> Iterator[Member]:
        source = self._source
        while start := source.peek(_LONGEST_HEADER):
            if not (header := _parse(start)):
                is_cut = len(start) < _LONGEST_HEADER and _MAGIC.match(start)
                raise TruncatedError if is_cut else ArchiveError("a header is damaged")
            end = header.length + header.path_size
            path, zero, _ = exactly(source.read, end)[header.length :].partition(b"\0")
            if not zero:
                raise ArchiveError("a header is damaged")
            source.skip(-end % header.alignment)
            self._unread = header.size
            if path != _TRAILER:
                yield from self._named(header, self._member(header, path))
            if source.skip(self._unread):
                raise TruncatedError
            source.skip(-header.size % header.alignment)
            if path == _TRAILER:
                yield from self._links.still_empty()
                return
        source.read(1)  # fails if the compressed stream is cut short
        raise DoubtfulEnd("it has no end mark, so it may be cut short")

    def _named(self, header: _Header, member: Member) -> Iterator[Member]:
        self._links.forget(member.path)
        if header.links < 2 or stat.S_ISDIR(header.mode) or member.problem:
            yield member
        else:
            sample = member.inode.target or self._source.peek(min(header.size, SAMPLE))
            yield from self._links.add(header.place, header.links, member, sample)

    def _member(self, header: _Header, path: bytes) -> Member:
        kind, time = stat.S_IFMT(header.mode & 0xFFFF), header.mtime * 10**9
        size = header.size if kind == stat.S_IFREG else 0
        inode = Inode(header.mode & 0xFFFF, header.uid, header.gid, 1, size, time, time, time)
        problem = "" if kind in _TYPES else f"its mode {header.mode:o} is not one that a store can hold"
        if kind == stat.S_IFLNK and header.size <= MAX_TARGET + 1:
            inode = inode._replace(target=exactly(self._data, header.size).removesuffix(b"\0"))
        elif kind in _DEVICES:
            inode = inode._replace(device=header.device or 0)
            problem = "its device number is too large" if header.device is None else ""
        return Member(path, inode, chunks=partial(self._chunks, header), problem=problem)

    def _chunks(self, header: _Header, chunk_size: int) -> Iterator[tuple[int, bytes]]:
        total = 0
        for position, content in cut_chunks(self._data, [(0, header.size)], chunk_size):
            if header.checksum is not None:
                total += sum(content)
            yield position, content
        if header.size and header.checksum not in (None, total & 0xFFFFFFFF):
            raise SourceError("its data in the archive is damaged")

    def _data(self, size: int) -> bytes:
        self._unread -= size
        return self._source.read(size)


def _parse(start: bytes) -> _Header | None:
    if found := _NEW.match(start):
        form, number, mode, uid, gid, links, mtime, size, *devices, path_size, total = (
            int(field, 16) for field in found.groups()
        )
        place, device = (number, *devices[:2]), device_number(*devices[2:])
        header = _Header(found.end(), 4, place, mode, uid, gid, links, mtime, size, device, path_size)
        header = header._replace(checksum=total) if form == 2 else header
    elif found := _PORTABLE.match(start):
        disk, number, mode, uid, gid, links, device, mtime, path_size, size = (
            int(field, 8) for field in found.groups()
        )
        header = _Header(
            found.end(), 1, (number, disk), mode, uid, gid, links, mtime, size, device, path_size
        )
    elif (layout := _BINARY.get(start[:2])) and len(start) >= layout.size:
        disk, number, mode, uid, gid, links, device, *time, path_size, high, low = layout.unpack_from(start)
        mtime, size = time[0] << 16 | time[1], high << 16 | low
        header = _Header(
            layout.size, 2, (number, disk), mode, uid, gid, links, mtime, size, device, path_size
        )
    else:
        return None
    return header if 0 < header.path_size <= _MAX_PATH else None
