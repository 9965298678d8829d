"""Tells an archive's format from its bytes. Its name does not matter."""

import io
import os
import re
import shutil
import tempfile
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from typing import BinaryIO

from ....crypto.scratch import ScratchFile, Spool
from . import seekable, tar
from .member import ArchiveError, DoubtfulEnd, Member, TruncatedError
from .sequential import SequentialReader
from .stream import PIECE, Stream
from .zip.reader import PROGRAM


def open_archive(file: BinaryIO, stack: ExitStack, *, wary: bool) -> tuple[Iterator[Member], int | None]:
    """Also an estimate of the files' size. `stack` gets what must be closed after the last member.

    A compressor's checksum comes last, when wrong files would have replaced good ones. So the `wary` read twice.
    """
    can_seek = file.seekable() and file.tell() == 0
    read_some = getattr(file, "read1", file.read)
    reader = SequentialReader(Stream(iter(lambda: read_some(PIECE), b"")))
    if reader.is_archive and reader.is_compressed and can_seek and wary:
        with suppress(TruncatedError, DoubtfulEnd):
            deque(reader.members(), 0)
        file.seek(0)
        return open_archive(file, stack, wary=False)
    if reader.is_archive:
        return reader.members(), None if reader.is_compressed else os.fstat(file.fileno()).st_size or None
    start = reader.content.peek(tar.BLOCK)
    if not any(start) and reader.is_empty():
        return reader.members(), 0
    kind = seekable.format_of(start)
    if reader.is_compressed or not can_seek:
        if not kind and not re.match(PROGRAM, start):
            if reader.is_compressed:
                reader.content.read(1 << 20)  # to tell if it is cut short or damaged
            raise _unknown(start, is_compressed=reader.is_compressed)
        file = _spooled(reader.content, stack)
    file.seek(0)
    if archive := kind.open(file) if kind else seekable.embedded_in(file):
        return archive.members(), archive.total_bytes
    raise _unknown(start, is_compressed=reader.is_compressed)


def _unknown(start: bytes, *, is_compressed: bool) -> ArchiveError:
    if not start and not is_compressed:
        return ArchiveError("is empty; name a folder or an archive")
    if is_compressed:
        return ArchiveError("is compressed, but holds no tar or other archive; to store it, name its folder")
    known = f"a tar nor {', '.join(kind.name for kind in seekable.FORMATS)} or a cpio"
    return ArchiveError(
        f"is neither {known}; name a folder, or convert it: `bsdtar -cf - @FILE | sqpack - STORE`"
    )


def _spooled(source: Stream, stack: ExitStack) -> BinaryIO:
    """A copy without a name, still compressed, for a format that has its list of files last."""
    return io.BufferedReader(Spool(stack.enter_context(closing(ScratchFile())), _while_there_is_room(source)))


def _while_there_is_room(source: Stream) -> Iterator[bytes]:
    folder = tempfile.gettempdir()
    room = shutil.disk_usage(folder).free // 2
    while piece := source.some():
        if (room := room - len(piece)) < 0:
            raise ArchiveError(
                f"its format needs a copy in {folder}, which would take over half the room there; "
                "set TMPDIR, or save it as a plain file and pack that"
            )
        yield piece
