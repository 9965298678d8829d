"""Reads V7, ustar, GNU, star and pax archives from a stream.

Not `tarfile`: that takes a cut or damaged header for the archive's end, and reads headers of any size into memory.
"""

import re
import stat
import struct
from collections.abc import Iterator
from functools import partial
from itertools import chain

from ....index.rows import Inode
from . import pax
from .member import ArchiveError, DoubtfulEnd, Member, TruncatedError, cut_chunks, device_number, exactly
from .stream import Stream

BLOCK = 512
MAX_HEADERS = 8 << 20  # bytes that describe one member, its map of holes included

_HEADER = struct.Struct("100x8s8s8s12x12s8xc100s72x8s8s167x")
_ZEROS = bytes(BLOCK)
_MAX_GLOBAL = 4096  # bytes; every later member repeats the work
_KINDS = {
    **dict.fromkeys((b"0", b"\0", b"1", b"7", b"S"), stat.S_IFREG),
    **dict.fromkeys((b"5", b"D"), stat.S_IFDIR),
    b"2": stat.S_IFLNK,
    b"3": stat.S_IFCHR,
    b"4": stat.S_IFBLK,
    b"6": stat.S_IFIFO,
}
_WITHOUT_DATA = b"123456"
_LONG_NAMES = {b"L": b"path", b"K": b"linkpath"}
_EXTENSIONS = b"LKxXgA"
_NO_FILES = b"VN"  # a label; an obsolete list of renames
_CONTINUED = b"M"
_OCTAL = re.compile(rb"[\0 ]?\s*([0-7]*)(?:[\0 ]|$)")


def is_header(block: bytes) -> bool:
    if len(block) != BLOCK or not (stated := _number(block[148:156])):
        return False
    total = sum(block) - sum(block[148:156]) + 8 * ord(" ")
    # Some add signed bytes.
    return stated == total or stated == total - 256 * sum(byte > 127 for byte in block)


def members(source: Stream) -> Iterator[Member]:
    """Stops behind the first block of zeros."""
    return _Reader(source).members()


class _Reader:
    def __init__(self, source: Stream) -> None:
        self._source = source
        self._read = source.read
        self._unread = 0  # of the member in hand
        self._room = MAX_HEADERS
        self._is_continued = False  # from an earlier volume
        self._defaults: dict[bytes, bytes] = {}
        self._records: list[tuple[bytes, bytes]] = []

    def members(self) -> Iterator[Member]:
        while (block := self._read(BLOCK)) != _ZEROS[: len(block)]:
            if not is_header(block):
                raise ArchiveError("a header is damaged") if len(block) == BLOCK else TruncatedError
            try:
                if block[156] in _EXTENSIONS:
                    self._extend(block)
                    continue
                stored = self._stored_size(block)
                self._unread = stored
                member = self._member(block, stored, [*self._defaults.items(), *self._records])
            except (ValueError, IndexError):
                raise ArchiveError("a header is damaged") from None
            self._is_continued |= block[156] in _CONTINUED
            if block[156] not in _NO_FILES:
                yield member
            if self._source.skip(self._unread):
                raise TruncatedError
            self._source.skip(-stored % BLOCK)
            self._records, self._room = [], MAX_HEADERS
        if self._records:
            raise ArchiveError("a header describes a file that is not there") if block else TruncatedError
        if not block:
            raise DoubtfulEnd("it has no end mark, so it may be cut short")
        if self._is_continued:
            raise DoubtfulEnd("it is only the last of several volumes")

    def _extend(self, block: bytes) -> None:
        kind, size = block[156:157], _count(block[124:136])
        self._spend(BLOCK + size)
        text = exactly(self._read, size + -size % BLOCK)[:size]
        if kind in _LONG_NAMES:
            self._records.append((_LONG_NAMES[kind], _text(text)))
        elif kind == b"A":
            self._records += pax.solaris_acl(text)
        elif kind == b"g":
            self._is_continued |= b" GNU.volume.filename=" in text
            self._defaults.update(record for record in pax.parse_records(text) if pax.is_used(record[0]))
            if sum(map(len, chain(*self._defaults.items()))) > _MAX_GLOBAL:
                raise ArchiveError(f"its global headers are past the limit of {_MAX_GLOBAL} bytes")
        else:
            self._records += pax.parse_records(text)

    def _stored_size(self, block: bytes) -> int:
        given = self._defaults | dict(self._records)
        size = pax.count(given[b"size"], 0) if given.get(b"size") else _count(block[124:136])
        kind = block[156:157]
        # Old tars give a link or a folder a size and no data; pax allows a hard link to have both.
        if size and kind in _WITHOUT_DATA and not (kind == b"1" and self._records):
            return 0
        if size and (kind == b"1" or (kind in b"0\0" and _path(block, given).endswith(b"/"))):
            after = self._source.peek(BLOCK)
            return size if any(after) and not is_header(after) else 0
        return size

    def _data(self, size: int) -> bytes:
        self._unread -= size
        return self._read(size)

    def _spend(self, size: int) -> None:
        self._room -= size
        if self._room < 0:
            raise ArchiveError(f"one file's headers are past the limit of {MAX_HEADERS >> 20} MiB")

    def _member(self, block: bytes, stored: int, records: list[tuple[bytes, bytes]]) -> Member:
        mode, uid, gid, mtime, kind, link, major, minor = _HEADER.unpack(block)
        given = dict(records)
        path = _path(block, given)
        link = given.get(b"linkpath") or _text(link)
        size, spans = self._layout(block, stored, records, given)
        warnings: list[str] = []
        if kind not in _KINDS:
            warnings.append(
                f"its type {kind.decode('latin-1')!r} is unknown, so it is packed as a plain file"
            )
        file_type = _KINDS.get(kind, stat.S_IFREG)
        if kind in b"0\0" and path.endswith(b"/"):  # the oldest way to spell a directory
            file_type = stat.S_IFDIR
        modified = pax.time(given.get(b"mtime"), (_number(mtime) or 0) * 10**9)
        rights = _number(mode)
        xattrs, rights = pax.xattrs(given, 0o600 if rights is None else rights & 0o7777, warnings.append)
        inode = Inode(
            file_type | rights,
            pax.owner(given.get(b"uid"), _number(uid)),
            pax.owner(given.get(b"gid"), _number(gid)),
            1,
            size if file_type == stat.S_IFREG else 0,
            pax.time(given.get(b"atime"), modified),
            modified,
            pax.time(given.get(b"ctime"), modified),
        )
        problem = "it is the rest of a file that starts in another volume" if kind == _CONTINUED else ""
        if file_type == stat.S_IFLNK:
            inode = inode._replace(target=link)
        elif file_type in (stat.S_IFCHR, stat.S_IFBLK):
            device = device_number(
                pax.count(given.get(b"SCHILY.devmajor"), _number(major) or 0),
                pax.count(given.get(b"SCHILY.devminor"), _number(minor) or 0),
            )
            inode = inode._replace(device=device or 0)
            problem = "its device number is too large" if device is None else ""
        chunks = partial(cut_chunks, self._data, spans)
        original = link if kind == b"1" and not stored else None
        return Member(path, inode, xattrs, original, chunks, problem, warnings=warnings)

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
            numbers += [int(line) for line in lines if not line.startswith(b"#")]
        return numbers[1 : 1 + 2 * numbers[0]]


def _path(block: bytes, given: dict[bytes, bytes]) -> bytes:
    path = _text(block[:100])
    if block[345] and block[257:263] == b"ustar\0":
        path = _text(block[345:500]) + b"/" + path
    return given.get(b"GNU.sparse.name") or given.get(b"path") or path


def _text(field: bytes) -> bytes:
    return field.partition(b"\0")[0]


def _number(field: bytes) -> int | None:
    if field[0] == 0x80:
        return int.from_bytes(field[1:])
    if field[0] == 0xFF:
        return int.from_bytes(field, signed=True)
    digits = _OCTAL.match(field)
    return int(digits[1] or b"0", 8) if digits else None


def _count(field: bytes) -> int:
    if (number := _number(field)) is None or number < 0:
        raise ValueError
    return number
