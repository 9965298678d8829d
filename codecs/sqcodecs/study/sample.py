"""Picks the bytes to measure, so that a study of a large tree ends in minutes."""

import os
import stat
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from ..archive.scan import Skip, scan
from .kinds import HEAD_SIZE, kind_of

_ALIGNMENT = 4096  # keeps words and samples in step


class Piece(NamedTuple):
    path: bytes
    offset: int
    size: int

    def read(self) -> bytes:
        with open(self.path, "rb") as file:
            file.seek(self.offset)
            return file.read(self.size)


class Sample(NamedTuple):
    """The files of one kind."""

    kind: str
    files: int
    size: int
    pieces: list[Piece]


def take_samples(
    paths: Sequence[str], per_file: int, per_kind: int, skip: Skip, advance: Callable[[int], None]
) -> list[Sample]:
    """The kinds with the most bytes come first. The same files give the same sample."""
    found: dict[str, list[tuple[int, bytes, int]]] = {}
    for path in dict.fromkeys(_regular_files(paths, skip)):
        try:
            with open(path, "rb") as file:
                head, size = file.read(HEAD_SIZE), os.fstat(file.fileno()).st_size
        except OSError as error:
            skip(OSError(error.errno, error.strerror, path))
            continue
        if head:  # its checksum shuffles the files, whatever their names
            found.setdefault(kind_of(head), []).append((zlib.crc32(head), path, size or len(head)))
        advance(1)
    samples = []
    for kind, files in found.items():
        pieces = []
        room = per_kind
        for _, path, size in sorted(files):
            if not room:
                break
            length = min(size, per_file, room)
            pieces.append(Piece(path, (size - length) // 2 // _ALIGNMENT * _ALIGNMENT, length))
            room -= length
        samples.append(Sample(kind, len(files), sum(size for _, _, size in files), pieces))
    return sorted(samples, key=lambda sample: -sample.size)


def _regular_files(paths: Sequence[str], skip: Skip) -> Iterator[bytes]:
    for path in map(os.fsencode, paths):
        mode = os.stat(path).st_mode
        if stat.S_ISDIR(mode):
            yield from (os.path.join(path, entry.path) for entry in scan(path, skip)[0] if entry.has_content)
        elif stat.S_ISREG(mode):
            yield path
        else:
            skip(OSError(0, "not a regular file", path))
