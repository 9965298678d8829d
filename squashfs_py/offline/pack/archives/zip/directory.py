"""The list of files at a zip's end.

Not `zipfile`: that holds the whole list in memory, and refuses all of it for one odd name, field or version.
"""

import os
import struct
from collections.abc import Iterator
from itertools import chain, islice, pairwise
from typing import BinaryIO

from ..member import ArchiveError
from ..pieces import Slice
from ..stream import Stream
from .entry import LOCAL, LOCAL_MAGIC, SPLIT_MAGIC, WRAP, Entry, extra_fields, read_at, widened

END_MAGIC = b"PK\5\6"
LISTED_MAGIC = b"PK\1\2"
SPLIT = "is one part of a split zip; join the parts with `zip -s 0 NAME.zip --out WHOLE.zip`"

_SIGNATURE_MAGIC = b"PK\5\5"  # may end the list
_END = struct.Struct("<4xH4xHIIH")  # the disk; the list's count, size and offset; the comment's size
_LOCATOR = struct.Struct("<4s4xQ4x")
_END64 = struct.Struct("<4s12xI12xQQQ")
_LISTED = struct.Struct("<4sxB2xHHIIIIHHH4xII")
_NEAR_THE_END = 66_000  # as far as unzip looks
_STEP = 1 << 17
_MAX_FALSE_ENDS = 4096
_MAX_UNORDERED = 4_000_000  # files; the offsets of those that are listed out of order have to be sorted


class Directory:
    def __init__(self, file: BinaryIO, start: int, size: int, count: int, shift: int, end: int) -> None:
        self.count = count  # as stated; some makers let it overflow
        self.start = start
        self.end = end  # of the whole zip
        self.wraps = shift > 0 and shift % WRAP == 0  # macOS lets offsets and sizes overflow
        self.shift = 0 if self.wraps else shift  # what to add to the offsets that it states
        self._file = file
        self._size = size

    def entries(self) -> Iterator[Entry]:
        return self._unwrapped() if self.wraps else self._as_listed()

    def starts_here(self) -> bool:
        """Some makers count disks from 1. A zip that is truly split has a mark before its first file."""
        first = next(self._as_listed(), None)
        return first is not None and first.offset == 0 and read_at(self._file, 0, 4) == LOCAL_MAGIC

    def check(self) -> int:
        """Refuses a list that is damaged or hostile. Returns the size of its files."""
        total = end = 0
        is_ordered = True
        for entry in self.entries():
            is_ordered &= entry.offset >= end
            total, end = total + entry.size, entry.offset + LOCAL.size + entry.stored
            if entry.offset < 0 or end > self.start:
                raise ArchiveError("the zip lists files that lie outside it")
        if not is_ordered:
            spans = sorted(
                each.offset << 64 | each.stored for each in islice(self.entries(), _MAX_UNORDERED + 1)
            )
            if len(spans) > _MAX_UNORDERED:
                raise ArchiveError(f"the zip lists over {_MAX_UNORDERED:,} files, and not in their order")
            if any(
                (one >> 64) + LOCAL.size + one % (1 << 64) > other >> 64 for one, other in pairwise(spans)
            ):
                raise ArchiveError("its files overlap, as those of a zip bomb do")
        return total

    def _as_listed(self) -> Iterator[Entry]:
        read = Stream(Slice(self._file, self.start, self._size)).read
        while (header := read(_LISTED.size)) and not header.startswith(_SIGNATURE_MAGIC):
            if len(header) < _LISTED.size or not header.startswith(LISTED_MAGIC):
                raise ArchiveError("the zip's list of files is damaged")
            _, system, flags, method, time, crc, stored, size, *lengths, attributes, offset = _LISTED.unpack(
                header
            )
            name, extra, comment = map(read, lengths)
            if len(name) + len(extra) + len(comment) < sum(lengths):
                raise ArchiveError("the zip's list of files is damaged")
            extras = extra_fields(extra)
            size, stored, offset = widened(extras, size, stored, offset)
            yield Entry(
                name, flags, method, time, crc, stored, size, extras, offset + self.shift, system, attributes
            )

    def _unwrapped(self) -> Iterator[Entry]:
        """The files lie in order, so each starts at the first header that can be its own."""
        before = None
        for entry in chain(self._as_listed(), [None]):
            offset = self.start
            if entry:
                earliest = before.offset + before.stored if before else 0
                places = range(earliest + (entry.offset - earliest) % WRAP, self.start, WRAP)
                offset = next((at for at in places if read_at(self._file, at, 4) == LOCAL_MAGIC), -1)
                if offset < 0:
                    raise ArchiveError("the zip lists files that lie outside it")
            if before:
                gap = offset - before.offset - before.stored
                yield before._replace(stored=before.stored + gap // WRAP * WRAP)
            before = entry._replace(offset=offset) if entry else None


def find(file: BinaryIO) -> Directory | None:
    """If the file starts as a zip, its list may be followed by anything; else it must be near the end."""
    size = file.seek(0, os.SEEK_END)
    starts_as_zip = read_at(file, 0, 4) in (LOCAL_MAGIC, SPLIT_MAGIC)
    ends = _ends(file, 0 if starts_as_zip else max(0, size - _NEAR_THE_END), size)
    for end in islice(ends, _MAX_FALSE_ENDS):
        found = _directory_before(file, end, is_last=size - end <= _NEAR_THE_END)
        # One that starts further on belongs to a zip that is stored in this one.
        if found and (not starts_as_zip or found.shift <= len(SPLIT_MAGIC)):
            return found
    return None


def _ends(file: BinaryIO, start: int, end: int) -> Iterator[int]:
    for stop in range(end, start, -_STEP):
        at = max(start, stop - _STEP)
        piece = read_at(file, at, stop - at + len(END_MAGIC) - 1)
        found = len(piece)
        while (found := piece.rfind(END_MAGIC, 0, found)) >= 0:
            yield at + found


def _directory_before(file: BinaryIO, at: int, *, is_last: bool) -> Directory | None:
    if len(record := read_at(file, at, _END.size)) < _END.size:
        return None
    disk, count, size, offset, comment = _END.unpack(record)
    end = at + _END.size + comment
    if len(locator := read_at(file, at - _LOCATOR.size, _LOCATOR.size)) == _LOCATOR.size:
        magic, stated = _LOCATOR.unpack(locator)
        for place in (at - _LOCATOR.size - _END64.size, stated) if magic == b"PK\6\7" else ():
            if place + _END64.size <= at and (record := read_at(file, place, _END64.size))[:4] == b"PK\6\6":
                at, (_, disk, count, size, offset) = place, _END64.unpack(record)
                break
    found = Directory(file, 0, 0, 0, 0, end) if at == size == 0 else None
    for start in (at - size, offset) if size else ():
        if start + size <= at and read_at(file, start, 4) == LISTED_MAGIC:
            found = Directory(file, start, size, count, start - offset, end)
            break
    if disk and is_last and end == file.seek(0, os.SEEK_END) and not (found and found.starts_here()):
        raise ArchiveError(SPLIT)
    return found
