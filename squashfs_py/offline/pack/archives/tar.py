"""Reads ustar, GNU and pax archives from a stream.

Not `tarfile`: that takes a cut or damaged header for the archive's end, and reads headers of any size into memory.
"""

import stat
import struct
from collections.abc import Iterator
from functools import partial
from itertools import chain

from ....index.rows import Inode
from . import pax
from .member import ArchiveError, Member, Read, cut_chunks, exactly

BLOCK = 512
MAX_HEADERS = 8 << 20  # bytes that describe one member, its map of holes included

_HEADER = struct.Struct("100s8s8s8s12s12s8sc100s8s64x8s8s155s12x")
_ZEROS = bytes(BLOCK)
_SKIP_STEP = 1 << 20
_MAX_GLOBAL = 4096  # bytes; every later member repeats the work
_KINDS = {
    **dict.fromkeys((b"0", b"\0", b"1", b"7", b"S"), stat.S_IFREG),
    **dict.fromkeys((b"5", b"D"), stat.S_IFDIR),
    b"2": stat.S_IFLNK,
    b"3": stat.S_IFCHR,
    b"4": stat.S_IFBLK,
    b"6": stat.S_IFIFO,
}
_WITHOUT_DATA = (b"1", b"2", b"3", b"4", b"5", b"6")
_LONG_NAMES = {b"L": b"path", b"K": b"linkpath"}
_LABEL = b"V"


def is_tar(block: bytes) -> bool:
    """Whether an archive, perhaps an empty one, can start like this."""
    return block == _ZEROS or (len(block) == BLOCK and _has_right_checksum(block))


class TarReader:
    def __init__(self, read: Read) -> None:
        self._read = read
        self._unread = 0  # of the member in hand, with its padding
        self._room = MAX_HEADERS

    def members(self, block: bytes) -> Iterator[Member]:
        """`block` is the archive's first. Reads the stream to its end, where a compressor keeps its checksum."""
        defaults: dict[bytes, bytes] = {}
        records: list[tuple[bytes, bytes]] = []
        while block != _ZEROS:
            if not _has_right_checksum(block):
                raise ArchiveError("a header is damaged")
            kind = block[156:157]
            try:
                if kind in _LONG_NAMES:
                    records.append((_LONG_NAMES[kind], _text(self._extension(block))))
                elif kind in b"xX":
                    records += pax.parse_records(self._extension(block))
                elif kind == b"g":
                    defaults.update(pax.parse_records(self._extension(block)))
                    if sum(map(len, chain(*defaults.items()))) > _MAX_GLOBAL:
                        raise ArchiveError(f"its global headers are past the limit of {_MAX_GLOBAL} bytes")
                member = None if kind in b"LKxXg" else self._member(block, [*defaults.items(), *records])
            except (ValueError, IndexError):
                raise ArchiveError("a header is damaged") from None
            if member:
                if kind != _LABEL:
                    yield member
                while self._unread:
                    exactly(self._data, min(self._unread, _SKIP_STEP))
                records, self._room = [], MAX_HEADERS
            block = exactly(self._read, BLOCK)
        if records:
            raise ArchiveError("a header describes a file that is not there")
        while rest := self._read(_SKIP_STEP):
            if rest.count(0) != len(rest):
                raise ArchiveError("more data follows its end, so it is damaged or several archives in a row")

    def _data(self, size: int) -> bytes:
        self._unread -= size
        return self._read(size)

    def _spend(self, size: int) -> None:
        self._room -= size
        if self._room < 0:
            raise ArchiveError(f"one file's headers are past the limit of {MAX_HEADERS >> 20} MiB")

    def _extension(self, block: bytes) -> bytes:
        size = _count(block[124:136])
        self._spend(BLOCK + size)
        return exactly(self._read, size + -size % BLOCK)[:size]

    def _member(self, block: bytes, records: list[tuple[bytes, bytes]]) -> Member:
        name, mode, uid, gid, length, mtime, _, kind, link, magic, major, minor, prefix = _HEADER.unpack(
            block
        )
        given = dict(records)
        path = _text(name)
        if prefix[0] and magic.startswith(b"ustar\0"):
            path = _text(prefix) + b"/" + path
        path = given.get(b"GNU.sparse.name") or given.get(b"path") or path
        link = given.get(b"linkpath") or _text(link)
        size = 0 if kind in _WITHOUT_DATA else pax.count(given.get(b"size"), _count(length))
        self._unread = size + -size % BLOCK
        size, spans = self._layout(block, size, records, given)
        file_type = _KINDS.get(kind, 0)
        if kind in b"0\0" and path.endswith(b"/"):  # the oldest way to spell a directory
            file_type = stat.S_IFDIR
        modified = pax.time(given.get(b"mtime"), _number(mtime) * 10**9)
        inode = Inode(
            file_type | _count(mode) & 0o7777,
            pax.count(given.get(b"uid"), _count(uid)),
            pax.count(given.get(b"gid"), _count(gid)),
            1,
            size if file_type == stat.S_IFREG else 0,
            pax.time(given.get(b"atime"), modified),
            modified,
            pax.time(given.get(b"ctime"), modified),
        )
        problem = "" if file_type else f"its type {kind.decode('latin-1')!r} is not one that a store can hold"
        if file_type == stat.S_IFLNK:
            inode = inode._replace(target=link)
        elif file_type in (stat.S_IFCHR, stat.S_IFBLK):
            high, low = _count(major), _count(minor)
            inode = inode._replace(device=low & 0xFF | high << 8 | low >> 8 << 20)
            problem = "its device number is too large" if high >> 12 or low >> 20 else ""
        try:
            xattrs = pax.xattrs(given)
        except ValueError as error:
            xattrs, problem = {}, str(error)
        chunks = partial(cut_chunks, self._data, spans)
        return Member(path, inode, xattrs, link if kind == b"1" else None, chunks, problem)

    def _layout(
        self, block: bytes, stored: int, records: list[tuple[bytes, bytes]], given: dict[bytes, bytes]
    ) -> tuple[int, list[tuple[int, int]]]:
        """A file's size, and the offset and length of each stretch of its data. GNU tar has had four forms."""
        size = pax.count(given.get(b"GNU.sparse.realsize") or given.get(b"GNU.sparse.size"), -1)
        if block[156:157] == b"S":
            size, numbers = _count(block[483:495]), self._map_in_headers(block)
        elif size < 0:
            return stored, [(0, stored)]
        elif given.get(b"GNU.sparse.major") == b"1":
            before = self._unread
            numbers = self._map_in_data()
            stored -= before - self._unread
        elif b"GNU.sparse.map" in given:
            numbers = list(map(int, given[b"GNU.sparse.map"].split(b",")))
        else:
            numbers = [int(value) for key, value in records if key in pax.SPARSE_PAIR]
        spans = list(zip(numbers[::2], numbers[1::2], strict=True))
        end = 0
        for offset, length in chain(spans, [(size, 0)]):
            if offset < end or length < 0:
                raise ArchiveError("a sparse file's map is out of order")
            end = offset + length
        if sum(numbers[1::2]) != stored:
            raise ArchiveError("a sparse file's map does not match its data")
        return size, spans

    def _map_in_headers(self, block: bytes) -> list[int]:
        numbers: list[int] = []
        table, goes_on = block[386:482], block[482]
        while True:
            numbers += [_count(table[at : at + 12]) for at in range(0, len(table), 12) if table[at - at % 24]]
            if not goes_on:
                return numbers
            self._spend(BLOCK)
            block = exactly(self._read, BLOCK)
            table, goes_on = block[:504], block[504]

    def _map_in_data(self) -> list[int]:
        """Lines of decimal numbers: a count, then that many pairs."""
        numbers: list[int] = []
        rest = b""
        while not numbers or len(numbers) <= 2 * numbers[0]:
            self._spend(BLOCK)
            if self._unread < BLOCK or len(rest) > BLOCK:
                raise ValueError
            *lines, rest = (rest + exactly(self._data, BLOCK)).split(b"\n")
            numbers += map(int, lines)
        return numbers[1:]


def _has_right_checksum(block: bytes) -> bool:
    try:
        stated = _count(block[148:156])
    except ValueError:
        return False
    total = sum(block) - sum(block[148:156]) + 8 * ord(" ")
    return stated == total or stated == total - 256 * sum(
        byte > 127 for byte in block
    )  # some add signed bytes


def _text(field: bytes) -> bytes:
    return field.partition(b"\0")[0]


def _number(field: bytes) -> int:
    if field[0] == 0x80:
        return int.from_bytes(field[1:])
    if field[0] == 0xFF:
        return int.from_bytes(field, signed=True)
    return int(_text(field).strip() or b"0", 8)


def _count(field: bytes) -> int:
    if (number := _number(field)) < 0:
        raise ValueError
    return number
