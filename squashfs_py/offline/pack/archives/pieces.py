"""Data that comes in pieces of the archive's choosing."""

from collections.abc import Iterable, Iterator
from io import BytesIO
from typing import BinaryIO

from .member import cut_chunks
from .stream import PIECE


class Slice:
    """Part of a file, read from a position of its own."""

    def __init__(self, file: BinaryIO, start: int, size: int = 1 << 63) -> None:
        self._file = file
        self._position = start
        self._end = start + size

    def read(self, size: int) -> bytes:
        self._file.seek(self._position)
        data = self._file.read(min(size, self._end - self._position))
        self._position += len(data)
        return data

    def __iter__(self) -> Iterator[bytes]:
        return iter(lambda: self.read(PIECE), b"")


def chunks_of(pieces: Iterable[tuple[int, bytes]], chunk_size: int) -> Iterator[tuple[int, bytes]]:
    """The pieces come with their offsets, in order. What lies between them is a hole."""
    current = BytesIO()

    def spans() -> Iterator[tuple[int, int]]:
        nonlocal current
        for offset, content in pieces:
            current = BytesIO(content)
            yield offset, len(content)

    return cut_chunks(lambda size: current.read(size), spans(), chunk_size)
