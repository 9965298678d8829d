"""The archives that are read from front to back: tar and cpio, in any compression, alone or several in a row."""

import re
import struct
from collections.abc import Callable, Iterator

from . import compressors, cpio, tar
from .compressors import MAX_PADDING
from .member import ArchiveError, DoubtfulEnd, Member, TruncatedError, exactly
from .stream import Stream

_MAX_LAYERS = 2  # of compression; each may hold a window
_USUAL_RECORD, _LARGEST_RECORD = 20 * tar.BLOCK, 2048 * tar.BLOCK  # a tar is padded to a whole one
_ZEROED = "it ends in more zeros than tar writes, as an unfinished download does, so data may be missing"
_RPM = b"\xed\xab\xee\xdb"
_RPM_LEAD = 96
_RPM_HEADER = struct.Struct(">3s5xII")
_LATER_HEADER = re.compile(rb"ustar(?:\x0000|  \0)|07070[12][0-9A-Fa-f]{104}|070707[0-7]{70}")


class SequentialReader:
    def __init__(self, source: Stream) -> None:
        """Takes off the compression. Unless `is_archive`, what lay below it is in `content`."""
        self._layers = [source]
        self._doubt = ""
        if not _reader_for(source) and source.peek(len(_RPM)) == _RPM:
            _skip_to_payload(source)
        self._unwrap()
        self.is_compressed = len(self._layers) > 1
        self.is_archive = _reader_for(self.content) is not None

    @property
    def content(self) -> Stream:
        return self._layers[-1]

    def is_empty(self) -> bool:
        """Whether it is a tar without files, which is all zeros. Uses up `content`."""
        if (zeros := self.content.skip_zeros(MAX_PADDING)) > _USUAL_RECORD:
            self._doubt = _ZEROED
        return zeros >= tar.BLOCK and not self.content.some()

    def members(self) -> Iterator[Member]:
        """Reads each layer to its end, where a compressor keeps its checksum."""
        follows_tar = False
        while self._layers:
            if reader := _reader_for(self.content):
                if follows_tar:  # or zeros have wiped out a part of one
                    self._doubt = "more files follow its end, and are packed too"
                follows_tar = reader is tar.members
                try:
                    yield from reader(self.content)
                except DoubtfulEnd as doubt:
                    self._doubt = str(doubt)
                if self.content.skip_zeros(MAX_PADDING) > _LARGEST_RECORD and follows_tar:
                    self._doubt = _ZEROED
            else:
                self._drain()
                self._layers.pop()
            if self._layers:
                self._unwrap()
        if self._doubt:
            raise DoubtfulEnd(self._doubt)

    def _unwrap(self) -> None:
        while not _reader_for(self.content) and compressors.decoder_for(self.content):
            if len(self._layers) > _MAX_LAYERS:
                raise ArchiveError(f"it is compressed more than {_MAX_LAYERS} times over")
            self._layers.append(Stream(compressors.decompressed(self.content)))

    def _drain(self) -> None:
        """What follows an archive's end and is no archive."""
        size = 0
        while size < MAX_PADDING and (piece := self.content.some()):
            size += len(piece)
            if _LATER_HEADER.search(piece):
                raise ArchiveError("a header is damaged")
            self._doubt = "what follows its end is no archive, and is ignored"
        if size >= MAX_PADDING and len(self._layers) > 1:
            raise ArchiveError(f"what follows its end is past the limit of {MAX_PADDING >> 20} MiB")


def _reader_for(source: Stream) -> Callable[[Stream], Iterator[Member]] | None:
    start = source.peek(tar.BLOCK)
    return tar.members if tar.is_header(start) else cpio.members if cpio.is_header(start) else None


def _skip_to_payload(source: Stream) -> None:
    """An RPM package is a lead, a padded signature, a header, and a compressed cpio."""
    source.skip(_RPM_LEAD)
    for alignment in 8, 1:
        magic, entries, size = _RPM_HEADER.unpack(exactly(source.read, _RPM_HEADER.size))
        if magic != b"\x8e\xad\xe8":
            raise ArchiveError("a header is damaged")
        if source.skip(16 * entries + size + -size % alignment):
            raise TruncatedError
