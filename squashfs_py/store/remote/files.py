"""Objects, or ranges of one, behind the seams that a store reads through. Whatever would write is refused."""

import errno
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple, NoReturn

from ...errors import DamagedError
from ...host.objects import InMemory, Ranges
from ...host.pack_folder import PACKS, pack_numbers
from ...host.parity.healing import pack_object
from ...host.remote.bucket import missing

Read = Callable[[str, int, int, int], bytes]  # from an object's name and size, an offset and a length


class Span(NamedTuple):
    """A file, as a range of an object."""

    object: str
    object_size: int
    start: int
    size: int


class Range:
    def __init__(self, read: Read, span: Span) -> None:
        self.size = span.size
        self._read = read
        self._span = span

    def read(self, offset: int, length: int) -> bytes:
        name, whole, start, size = self._span
        length = min(length, size - offset, whole - start - offset)
        return self._read(name, whole, start + offset, length) if length > 0 else b""


def _read_only() -> NoReturn:
    raise OSError(errno.EROFS, os.strerror(errno.EROFS))


class SpannedFiles:
    """`StoreFiles`."""

    def __init__(self, read: Read, spans: dict[str, Span], notes: Mapping[str, bytes]) -> None:
        self.spans = spans
        self.read = read
        self._notes = notes

    def names(self, folder: str) -> list[str]:
        split = (name.rpartition("/") for name in (*self.spans, *self._notes))
        return [name for parent, _, name in split if parent == folder]

    def has(self, name: str) -> bool:
        return name in self.spans or name in self._notes

    def ranges(self, name: str) -> Ranges:
        if name in self.spans:
            return Range(self.read, self.spans[name])
        if name in self._notes:
            return InMemory(self._notes[name])
        raise missing(name)

    @contextmanager
    def open(self, name: str) -> Iterator[Ranges]:
        yield self.ranges(name)

    def replace(self, name: str, parts: Iterable[bytes]) -> None:
        _read_only()

    def overwrite(self, name: str, pieces: Mapping[int, bytes]) -> None:
        _read_only()

    def remove(self, name: str) -> bool:
        _read_only()

    def sync_folder(self, name: str) -> None:
        _read_only()


class SpannedPacks:
    """A `Backend`."""

    def __init__(self, files: SpannedFiles) -> None:
        self._files = files
        self._numbers = pack_numbers(files.names(PACKS))

    def numbers(self) -> list[int]:
        return self._numbers[:]

    def size(self, number: int) -> int:
        return self._pack(number).size

    def read(self, number: int, offset: int, length: int) -> bytes:
        pack = self._pack(number)
        data = pack.read(offset, length)
        if not data and length and offset < pack.size:
            raise DamagedError(f"{pack_object(number)} is missing, or cut short")
        return data

    def skip_hole(self, number: int, offset: int) -> int:
        return offset

    def heal(self, number: int, offset: int = 0, length: int | None = None) -> bool:
        return False

    def create(self, number: int, header: bytes) -> None:
        _read_only()

    def append(self, number: int, offset: int, parts: Sequence[bytes]) -> None:
        _read_only()

    def sync(self, number: int) -> None:
        _read_only()

    def seal(self, number: int, size: int) -> None:
        _read_only()

    def remove(self, number: int) -> None:
        _read_only()

    def _pack(self, number: int) -> Ranges:
        try:
            return self._files.ranges(pack_object(number))
        except FileNotFoundError:
            raise DamagedError(f"{pack_object(number)} is missing") from None
