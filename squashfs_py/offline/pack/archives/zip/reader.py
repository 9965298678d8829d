"""A zip's files as members."""

import re
import stat
import zlib
from collections.abc import Iterator
from functools import partial
from typing import BinaryIO

from .....index.rows import MAX_TARGET
from ...names import SourceError
from ..member import ArchiveError, DoubtfulEnd, Member, TruncatedError, cut_chunks
from ..pieces import Slice
from ..stream import Stream
from . import attributes, directory, methods, salvage
from .entry import LOCAL_MAGIC, SIZES_FOLLOW, SPLIT_MAGIC, WRAP, ZIP64, Entry, read_at, read_header
from .names import NameDecoder

MAGIC = rb"PK(?:\x03\x04|\x05\x06|\x07\x08|00PK)"
PROGRAM = rb"MZ|\x7fELF|#!|[\xce\xcf]\xfa\xed\xfe"  # what a self-extracting archive starts with

_BEST_DEFLATE = 1032  # times smaller
_DAMAGED = "its data in the zip is damaged"


def ends(file: BinaryIO) -> bool:
    """Whether a zip ends this file, which starts as something else."""
    return directory.find(file) is not None


class ZipReader:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._doubt = ""
        self._directory = directory.find(file)
        self._entries = self._directory.entries if self._directory else partial(salvage.entries, file)
        self.total_bytes = self._directory.check() if self._directory else None
        if not self._directory and not any(self._entries()):
            raise ArchiveError(directory.SPLIT) if read_at(file, 0, 4) == SPLIT_MAGIC else TruncatedError

    def members(self) -> Iterator[Member]:
        names = NameDecoder(self._entries())
        count = 0
        for entry in self._entries():
            count += 1
            if not attributes.is_disk_label(entry):
                yield self._member(entry, *names.path(entry))
        if not self._directory:
            raise TruncatedError
        if count < self._directory.count:
            raise DoubtfulEnd(f"its list names only {count:,} of its {self._directory.count:,} files")
        if self._doubt:
            raise DoubtfulEnd(self._doubt)
        if read_at(self._file, self._directory.end, 4) == LOCAL_MAGIC:
            raise DoubtfulEnd("another zip follows its end, and is ignored")
        if self._directory.shift > 0 and not re.match(MAGIC + b"|" + PROGRAM, read_at(self._file, 0, 8)):
            raise DoubtfulEnd(f"its first {self._directory.shift:,} bytes are no zip, and are ignored")

    def _member(self, entry: Entry, path: bytes, warnings: list[str]) -> Member:
        local, start = read_header(self._file, entry.offset) or (entry, None)
        if _differ(entry.name, local.name):
            self._doubt = f"its list says {entry.name[:200].decode()!r} for {local.name[:200].decode()!r}"
        fuller = {
            kind: field
            for kind, field in local.extras.items()
            if len(field) > len(entry.extras.get(kind, b""))
        }
        entry = entry._replace(extras=entry.extras | fuller)
        problem = ""
        inode = attributes.inode_of(entry, path)
        try:
            if stat.S_ISLNK(inode.mode):
                if entry.size > MAX_TARGET:
                    raise SourceError("its target is too long")
                inode = inode._replace(
                    target=b"".join(part for _, part in self._chunks(entry, start, MAX_TARGET))
                )
            elif stat.S_ISREG(inode.mode) and start and _may_have_overflowed(entry):
                entry = entry._replace(size=self._true_size(entry, start))
                inode = inode._replace(size=entry.size)
        except SourceError as error:
            problem = str(error)
        chunks = partial(self._chunks, entry, start)
        return Member(
            path, inode, {}, None, chunks, problem, warnings=warnings, is_salvaged=not self._directory
        )

    def _chunks(self, entry: Entry, start: int | None, chunk_size: int) -> Iterator[tuple[int, bytes]]:
        """Each file has a checksum of its own, so damage costs only that file."""
        if start is None:
            raise SourceError(_DAMAGED)
        checksum = 0
        try:
            read = Stream(self._decoded(entry, start) if entry.size else ()).read
            for position, content in cut_chunks(read, [(0, entry.size)], chunk_size):
                checksum = zlib.crc32(content, checksum)
                yield position, content
        except ArchiveError:
            raise SourceError(_DAMAGED) from None
        if checksum != entry.crc:
            raise SourceError(_DAMAGED)

    def _true_size(self, entry: Entry, start: int) -> int:
        try:
            size = sum(map(len, self._decoded(entry, start)))
        except ArchiveError:
            raise SourceError(_DAMAGED) from None
        return size if size % WRAP == entry.size else entry.size

    def _decoded(self, entry: Entry, start: int) -> Iterator[bytes]:
        return methods.decoded(Stream(Slice(self._file, start, entry.stored)), entry)


def _differ(listed: bytes, local: bytes) -> bool:
    """No checksum covers a name. Sound zips may use two code pages, or either slash."""
    return (listed + local).isascii() and listed.replace(b"\\", b"/") != local.replace(b"\\", b"/")


def _may_have_overflowed(entry: Entry) -> bool:
    """macOS gives only the low 32 bits of a size."""
    is_like_macos = (
        attributes.OLD_UNIX in entry.extras and entry.flags & SIZES_FOLLOW and ZIP64 not in entry.extras
    )
    return bool(is_like_macos) and entry.method == methods.DEFLATE and entry.stored * _BEST_DEFLATE >= WRAP
