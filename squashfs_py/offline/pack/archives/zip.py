"""Reads a zip. `zipfile` lists it; the data is inflated here, as that module does not bound bzip2 or LZMA."""

import bz2
import lzma
import os
import stat
import struct
import time
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import BinaryIO

from ....index.rows import MAX_TARGET, Inode
from ..names import SourceError
from .inflating import LZMA_MEMORY, Decompressor, Deflate, inflate, new_zstd
from .member import ArchiveError, Member, Read, cut_chunks, exactly

MAGICS = (b"PK\3\4", b"PK\5\6", b"PK\7\x08")

_LOCAL_HEADER = struct.Struct("<4s22xHH")
_ENCRYPTED, _UTF8 = 1, 0x800  # flags
_UNIX = (3, 19)  # the systems that made it
_NTFS_TIMES, _UNIX_TIMES, _UNICODE_PATH, _UNIX_OWNER = 0x000A, 0x5455, 0x7075, 0x7875  # extra fields
_NTFS_EPOCH = 116444736 * 10**9  # 1970, in its units of 100 ns
_METHODS: dict[int, Callable[[], Decompressor]] = {
    zipfile.ZIP_DEFLATED: lambda: Deflate(-15),
    zipfile.ZIP_BZIP2: bz2.BZ2Decompressor,
    zipfile.ZIP_LZMA: lambda: lzma.LZMADecompressor(lzma.FORMAT_ALONE, LZMA_MEMORY),
    93: new_zstd,
}


class ZipReader:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        try:
            with zipfile.ZipFile(file) as archive:
                self._entries = archive.infolist()
        except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError, struct.error):
            raise ArchiveError("the zip's list of files is cut short or damaged") from None
        end = 0
        for entry in sorted(self._entries, key=lambda entry: entry.header_offset):
            if entry.header_offset < end:
                raise ArchiveError("its files overlap, as those of a zip bomb do")
            end = entry.header_offset + _LOCAL_HEADER.size + entry.compress_size
        if end > file.seek(0, os.SEEK_END):
            raise ArchiveError("the zip lists files that lie past its end")
        self.total_bytes = sum(entry.file_size for entry in self._entries)

    def members(self) -> Iterator[Member]:
        for entry in self._entries:
            extras = _extra_fields(entry.extra)
            path = _path(entry, extras)
            inode = _inode(entry, extras, is_directory=path.endswith(b"/"))
            problem = ""
            if stat.S_ISLNK(inode.mode):
                try:
                    if entry.file_size > MAX_TARGET:
                        raise SourceError("its target is too long")
                    target = b"".join(content for _, content in self._chunks(entry, MAX_TARGET))
                    inode = inode._replace(target=target)
                except SourceError as error:
                    problem = str(error)
            yield Member(path, inode, chunks=partial(self._chunks, entry), problem=problem)

    def _chunks(self, entry: zipfile.ZipInfo, chunk_size: int) -> Iterator[tuple[int, bytes]]:
        """Each file has a checksum of its own, so damage costs only that file."""
        checksum = 0
        try:
            read = self._open(entry)
            for position, content in cut_chunks(read, [(0, entry.file_size)], chunk_size):
                checksum = zlib.crc32(content, checksum)
                yield position, content
        except ArchiveError:
            checksum = -1
        if checksum != entry.CRC:
            raise SourceError("its data in the zip is damaged")

    def _open(self, entry: zipfile.ZipInfo) -> Read:
        if entry.flag_bits & _ENCRYPTED:
            raise SourceError("is encrypted; unzip it first")
        self._file.seek(entry.header_offset)
        magic, name_length, extra_length = _LOCAL_HEADER.unpack(exactly(self._file.read, _LOCAL_HEADER.size))
        if magic != MAGICS[0]:
            raise ArchiveError
        self._file.seek(name_length + extra_length, os.SEEK_CUR)
        left = entry.compress_size

        def read(size: int) -> bytes:
            nonlocal left
            data = self._file.read(min(size, left))
            left -= len(data)
            return data

        if entry.compress_type == zipfile.ZIP_STORED:
            return read
        if entry.compress_type not in _METHODS:
            raise SourceError(
                f"is compressed by method {entry.compress_type}, which is unknown; unzip it first"
            )
        # Zip wraps LZMA's five bytes of settings in a header of its own. All ones stand for an unknown size.
        start = exactly(read, 9)[4:] + b"\xff" * 8 if entry.compress_type == zipfile.ZIP_LZMA else b""
        return inflate(read, _METHODS[entry.compress_type], start, buffer=1)


def _extra_fields(extra: bytes) -> dict[int, bytes]:
    fields = {}
    start = 0
    while start + 4 <= len(extra):
        kind, length = struct.unpack_from("<HH", extra, start)
        fields[kind] = extra[start + 4 : start + 4 + length]
        start += 4 + length
    return fields


def _path(entry: zipfile.ZipInfo, extras: dict[int, bytes]) -> bytes:
    path = entry.orig_filename.encode("utf-8" if entry.flag_bits & _UTF8 else "cp437")
    if extras.get(_UNICODE_PATH, b"").startswith(struct.pack("<BI", 1, zlib.crc32(path))):
        path = extras[_UNICODE_PATH][5:]
    if entry.create_system in _UNIX:
        return path
    try:
        path.decode()
    except UnicodeDecodeError:
        path = path.decode("cp437").encode()
    return path.replace(b"\\", b"/")


def _inode(entry: zipfile.ZipInfo, extras: dict[int, bytes], *, is_directory: bool) -> Inode:
    mode = entry.external_attr >> 16 if entry.create_system in _UNIX else 0
    if is_directory or stat.S_ISDIR(mode):
        mode = stat.S_IFDIR | (mode & 0o7777 if mode else 0o755)
    elif not stat.S_ISLNK(mode):
        mode = stat.S_IFREG | (mode & 0o7777 if mode else 0o644)
    uid, gid = os.geteuid(), os.getegid()
    if len(owner := extras.get(_UNIX_OWNER, b"")) >= 5:
        uid, gid = (int.from_bytes(part, "little") for part in (owner[2:][: owner[1]], owner[3 + owner[1] :]))
    mtime = _modified(entry, extras)
    return Inode(mode, uid, gid, 1, entry.file_size if stat.S_ISREG(mode) else 0, mtime, mtime, mtime)


def _modified(entry: zipfile.ZipInfo, extras: dict[int, bytes]) -> int:
    if len(times := extras.get(_NTFS_TIMES, b"")) >= 16 and times[4:6] == b"\1\0":
        return (int.from_bytes(times[8:16], "little") - _NTFS_EPOCH) * 100
    if len(times := extras.get(_UNIX_TIMES, b"")) >= 5 and times[0] & 1:
        return int.from_bytes(times[1:5], "little", signed=entry.date_time[0] < 2038) * 10**9
    return int(time.mktime((*entry.date_time, 0, 0, -1))) * 10**9  # in local time, as unzip takes it
