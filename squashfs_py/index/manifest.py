"""The manifest: how far a checkpoint reaches, and the runs of each table."""

import zlib
from typing import Any, NamedTuple

from sqcodecs import varint
from sqcodecs.errors import CorruptDataError

from ..errors import DamagedError
from . import columns
from .columns import DELTA, PLAIN, Column
from .rows import MAX_NUMBER, STATE_NUMBERS, State
from .schemas import Schema
from .sorted_map import Saved

_FIRST_TABLES = 10  # those of format 1. Of the others, the last empty ones are left out.
MAX_RUNS = 1 << 20  # for each table: half a billion rows
_SAVED_LAYOUT = (Column(DELTA, MAX_NUMBER, 1), Column(PLAIN, (1 << 32) - 1), Column(PLAIN, MAX_NUMBER))


class Position(NamedTuple):
    """A place in the packs."""

    pack: int = 0
    offset: int = 0


class Manifest(NamedTuple):
    state: State
    resume: Position  # later commits lie at or after this
    next_run: int
    tables: list[list[tuple[Any, Saved]]]  # for each table, each run's lowest key and place


def pack(manifest: Manifest, schemas: list[Schema]) -> bytes:
    parts = [varint.pack(*manifest.state.numbers, *manifest.resume, manifest.next_run)]
    for schema, runs in zip(schemas, manifest.tables, strict=True):
        blob = b""
        if runs:
            firsts, places = zip(*runs, strict=True)
            cells = [*schema.keys_to_columns(firsts), *zip(*places, strict=True)]
            blob = columns.pack(schema.key_layout + _SAVED_LAYOUT, cells, 3)
        parts.append(varint.pack(len(blob)) + blob)
    while len(parts) > 1 + _FIRST_TABLES and parts[-1] == b"\0":
        parts.pop()
    body = b"".join(parts)
    return zlib.crc32(body).to_bytes(4, "little") + body


def unpack(data: bytes, schemas: list[Schema]) -> Manifest:
    if len(data) <= 4 or zlib.crc32(data[4:]) != int.from_bytes(data[:4], "little"):
        raise DamagedError("the manifest in index.db fails its checksum")
    tables: list[list[tuple[Any, Saved]]] = []
    try:
        numbers, offset = varint.unpack(data, 4, STATE_NUMBERS + 3)
        for schema in schemas:
            length = 0
            if schema.number < _FIRST_TABLES or offset != len(data):
                (length,), offset = varint.unpack(data, offset, 1)
            tables.append(_unpack_runs(schema, data[offset : offset + length]) if length else [])
            offset += length
    except CorruptDataError:
        raise DamagedError("the manifest in index.db is cut short") from None
    if max(numbers) > MAX_NUMBER:
        raise DamagedError("the manifest in index.db holds a counter past its limit")
    return Manifest(State.from_numbers(numbers[:-3]), Position(*numbers[-3:-1]), numbers[-1], tables)


def _unpack_runs(schema: Schema, blob: bytes) -> list[tuple[Any, Saved]]:
    cells = columns.unpack(schema.key_layout + _SAVED_LAYOUT, blob, MAX_RUNS)
    firsts = schema.keys_from_columns(cells[: -len(_SAVED_LAYOUT)])
    return list(zip(firsts, map(Saved, *cells[-len(_SAVED_LAYOUT) :]), strict=True))
