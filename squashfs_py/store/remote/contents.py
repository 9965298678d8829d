"""The table of contents: which objects make up the store, and in which bundle each run of the index lies."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from sqcodecs import varint
from sqcodecs.errors import CorruptDataError
from sqcodecs.registry import by_name

from ...errors import DamagedError
from ...host.backend import pack_name
from ...host.parity.files import SUFFIX
from ...index.rows import MAX_NUMBER
from .manifest import Place

MAX_SIZE = 64 << 20  # compressed or not: ten million runs and packs
PACK, BUNDLE, CONTENTS = range(3)
FOLDERS = "packs", "index"

_ZSTD, _LEVEL = by_name("zstd"), 13
_FREE_ROWS = 1 << 16  # beyond those, a real table takes several bytes for each
_ENDINGS = "pack", "runs", "contents"
_OBJECT = re.compile(r"(packs|index)/([0-9]{6,15})-([0-9a-f]{12})\.(pack|runs|contents)(\.parity)?")


class Part(NamedTuple):
    """One of the store's files, wherever it lies."""

    kind: int
    number: int
    is_parity: bool = False

    @property
    def name(self) -> str:
        """As in messages, and for a pack as in a store's folder."""
        return self._named("")

    @property
    def parity(self) -> "Part":
        return self._replace(is_parity=True)

    def object(self, tag: int) -> str:
        """No two copies ever write to one name, whatever else they get wrong."""
        return self._named(f"-{tag:012x}")

    def _named(self, tag: str) -> str:
        stem = pack_name(self.number).partition(".")[0]
        return f"{FOLDERS[self.kind != PACK]}/{stem}{tag}.{_ENDINGS[self.kind]}{SUFFIX * self.is_parity}"


def parse_object(name: str) -> tuple[Part, int] | None:
    """With its tag. None if it is not one of ours."""
    if match := _OBJECT.fullmatch(name):
        part, tag = Part(_ENDINGS.index(match[4]), int(match[2]), bool(match[5])), int(match[3], 16)
        if part.object(tag) == name and 0 < part.number <= MAX_NUMBER:
            return part, tag
    return None


class RunPlace(NamedTuple):
    bundle: int
    offset: int
    length: int


@dataclass
class Contents:
    parts: dict[Part, Place] = field(default_factory=dict)
    runs: dict[int, RunPlace] = field(default_factory=dict)
    retired: dict[tuple[Part, int], int] = field(default_factory=dict)  # with their tags: since when
    notes: dict[str, bytes] = field(default_factory=dict)  # the small files at a store's top
    index: bytes = b""  # the index's own manifest, as index.db would hold it

    def pack(self) -> bytes:
        parts = [(*part, *place) for part, place in sorted(self.parts.items())]
        runs, ends = [], dict[int, int]()
        for number, (bundle, offset, length) in sorted(self.runs.items(), key=lambda run: run[1]):
            runs.append((bundle, number, offset - ends.get(bundle, 0), length))
            ends[bundle] = offset + length
        retired = [(*part, tag, since) for (part, tag), since in sorted(self.retired.items())]
        notes = [text for name, note in sorted(self.notes.items()) for text in (name.encode(), note)]
        body = b"".join(
            [
                _pack_rows(parts),
                _pack_rows(runs),
                _pack_rows(retired),
                varint.pack(len(notes), *map(len, notes)),
                *notes,
            ]
        )
        table = _ZSTD.encode(body, _LEVEL)
        return varint.pack(len(body), len(table)) + table + self.index


def unpack(data: bytes) -> Contents:
    try:
        (size, length), start = varint.unpack(data, 0, 2)
        if size > MAX_SIZE:
            raise DamagedError(f"its table of contents is over {MAX_SIZE >> 20} MiB")
        reader = _Reader(_ZSTD.decode(data[start : start + length], size), _FREE_ROWS + len(data))
        contents = Contents(index=data[start + length :])
        for kind, number, is_parity, where, size in reader.rows(5):
            contents.parts[_part(kind, number, is_parity)] = Place(where, size)
        ends: dict[int, int] = {}
        for bundle, number, gap, length in reader.rows(4):
            contents.runs[number] = RunPlace(bundle, offset := ends.get(bundle, 0) + gap, length)
            ends[bundle] = offset + length
        for kind, number, is_parity, tag, since in reader.rows(5):
            contents.retired[_part(kind, number, is_parity), tag] = since
        notes = list(map(reader.take, reader.numbers(*reader.numbers(1))))
        contents.notes = {name.decode(): note for name, note in zip(notes[::2], notes[1::2], strict=True)}
    except (CorruptDataError, ValueError):
        raise DamagedError("its table of contents makes no sense") from None
    return contents


def _part(kind: int, number: int, is_parity: int) -> Part:
    if kind > CONTENTS or not 0 < number <= MAX_NUMBER or is_parity > 1:
        raise ValueError
    return Part(kind, number, bool(is_parity))


def _pack_rows(rows: Iterable[tuple[int, ...]]) -> bytes:
    """By column. The second holds numbers that mostly rise, and so goes as steps."""
    columns = [list(column) for column in zip(*rows, strict=True)]
    if not columns:
        return varint.pack(0)
    columns[1] = varint.to_steps(columns[1])
    return varint.pack(len(columns[0])) + b"".join(varint.pack(*column) for column in columns)


class _Reader:
    def __init__(self, body: bytes, most_rows: int) -> None:
        self._body = body
        self._most_rows = most_rows
        self._offset = 0

    def numbers(self, count: int) -> list[int]:
        if count > min(self._most_rows, len(self._body) - self._offset):
            raise ValueError
        numbers, self._offset = varint.unpack(self._body, self._offset, count)
        if max(numbers, default=0) >> 62:
            raise ValueError
        return numbers

    def rows(self, width: int) -> Iterator[tuple[int, ...]]:
        (count,) = self.numbers(1)
        columns = [self.numbers(count) for _ in range(width)]
        columns[1] = varint.from_steps(columns[1])
        return zip(*columns, strict=True)

    def take(self, length: int) -> bytes:
        self._offset += length
        if self._offset > len(self._body):
            raise ValueError
        return self._body[self._offset - length : self._offset]
