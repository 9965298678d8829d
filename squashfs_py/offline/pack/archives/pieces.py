"""Cuts data that comes in pieces of the archive's choosing into a store's chunks."""

from collections.abc import Iterable, Iterator
from io import BytesIO

from .member import cut_chunks


def chunks_of(pieces: Iterable[tuple[int, bytes]], chunk_size: int) -> Iterator[tuple[int, bytes]]:
    """The pieces come with their offsets, in order. What lies between them is a hole."""
    current = BytesIO()

    def spans() -> Iterator[tuple[int, int]]:
        nonlocal current
        for offset, content in pieces:
            current = BytesIO(content)
            yield offset, len(content)

    return cut_chunks(lambda size: current.read(size), spans(), chunk_size)
