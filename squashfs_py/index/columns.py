"""Rows stored column by column, which puts like values side by side for the compressor."""

import itertools
import struct
from bisect import bisect_left
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate, pairwise
from operator import itemgetter, sub
from typing import Any, NamedTuple

from sqcodecs import native, varint
from sqcodecs.errors import CorruptDataError
from sqcodecs.registry import by_id, by_name

from ..errors import DamagedError

PLAIN = 0  # numbers, as their distance from the smallest
DELTA = 1  # numbers, as the step from the one before
SPARSE = 2  # numbers that are often 0; the others as the step from the last one that was not
BYTES = 3  # byte strings: their lengths, then their contents

_RAW, _ZSTD = by_name("raw"), by_name("zstd")
_DENSE = 2  # added to the codec's id
_WORTH_COMPRESSING = 256
_MAX_WIDTH = 9

_native = native.load("columns")


class Column(NamedTuple):
    """How a column is stored, and the range of its values (for byte strings, of their lengths)."""

    coding: int
    highest: int
    lowest: int = 0
    # In a dense block:
    sorts: bool = False  # the later columns have their rows in the order of this one, so that like meets like
    pooled: bool = False  # its values are places in one sorted list, which all such columns share


def pack(
    layout: Sequence[Column], columns: Sequence[Sequence[Any]], level: int, *, dense: bool = False
) -> bytes:
    """Encode columns of one length, which is at least 1."""
    count = len(columns[0])
    plain = varint.pack_common(count)
    if dense:
        pool, columns = _to_dense(layout, columns)
        gaps = list(map(sub, pool, [pool[0], *pool]))
        plain += varint.pack(len(pool), _zigzag(pool[0])) + _pack_numbers(PLAIN, gaps)
    plain += (_native and _native.planes(layout, columns, count)) or _planes(layout, columns)
    if len(plain) <= _WORTH_COMPRESSING:
        return varint.pack_common(_RAW.id + dense * _DENSE, len(plain)) + plain
    return varint.pack(_ZSTD.id + dense * _DENSE, len(plain)) + _ZSTD.encode(plain, level)


def unpack(layout: Sequence[Column], blob: bytes, max_rows: int) -> list[Sequence[Any]]:
    """Decode what `pack` made. Raises DamagedError for anything else, values out of range included."""
    plain, dense = _decompress(blob)
    try:
        (count,), offset = varint.unpack(plain, 0, 1)
        if not 1 <= count <= max_rows:
            raise DamagedError(f"the index declares a run of {count} rows; the limit is {max_rows}")
        arguments = tuple(layout), plain, offset, count, dense
        return (_native and _native.columns(*arguments)) or _columns(*arguments)
    except CorruptDataError as error:
        raise DamagedError(f"the index is damaged: {error}") from None


def plain_size(blob: bytes) -> int:
    """The size of packed columns before compression."""
    return varint.unpack(blob, 0, 2)[0][1]


def uncompressed(blob: bytes) -> bytes:
    """The same block, for compressing together with others."""
    plain, dense = _decompress(blob)
    return varint.pack(_RAW.id + dense * _DENSE, len(plain)) + plain


def _decompress(blob: bytes) -> tuple[bytes, bool]:
    try:
        (form, size), offset = varint.unpack(blob, 0, 2)
        dense, codec = divmod(form, _DENSE)
        if dense > 1:
            raise DamagedError("a run of the index is neither raw nor zstd")
        return by_id(codec).decode(blob[offset:], size), bool(dense)
    except CorruptDataError as error:
        raise DamagedError(f"the index is damaged: {error}") from None


def _columns(
    layout: Sequence[Column], plain: bytes, offset: int, count: int, dense: bool
) -> list[Sequence[Any]]:
    pool: list[int] = []
    stored = layout
    if dense:
        pool, offset = _unpack_pool([each for each in layout if each.pooled], plain, offset, count)
        stored = [Column(each.coding, len(pool) - 1) if each.pooled else each for each in layout]
    columns: list[Sequence[Any]] = []
    for column in stored:
        values, offset = _unpack_numbers(column, plain, offset, count)
        if column.coding != BYTES:
            columns.append(values)
        elif any(values):
            bounds = list(accumulate(values, initial=offset))
            columns.append([plain[start:end] for start, end in pairwise(bounds)])
            offset = bounds[-1]
        else:
            columns.append([b""] * count)
    if offset != len(plain):
        raise DamagedError("a run of the index has the wrong length")
    return _from_dense(layout, pool, columns) if dense else columns


def _to_dense(
    layout: Sequence[Column], columns: Sequence[Sequence[Any]]
) -> tuple[list[int], list[Sequence[Any]]]:
    pool = sorted(set().union(*[values for each, values in zip(layout, columns, strict=True) if each.pooled]))
    places = dict(zip(pool, range(len(pool)), strict=True))
    arrange = None
    found = []
    for column, values in zip(layout, columns, strict=True):
        values = arrange(values) if arrange and _varies(values) else values
        found.append(_look_up(values, places) if column.pooled else values)
        if column.sorts and _varies(values):
            arrange = itemgetter(*sorted(range(len(values)), key=values.__getitem__))
    return pool, found


def _from_dense(
    layout: Sequence[Column], pool: list[int], columns: list[Sequence[Any]]
) -> list[Sequence[Any]]:
    put_back = None
    found = []
    for column, values in zip(layout, columns, strict=True):
        values = put_back(values) if put_back and _varies(values) else values
        found.append(_look_up(values, pool) if column.pooled else values)
        if column.sorts and _varies(values):
            rising = sorted(values)
            places = {value: itertools.count(bisect_left(rising, value)) for value in set(values)}
            put_back = itemgetter(*map(next, _look_up(values, places)))
    return found


def _unpack_pool(users: list[Column], data: bytes, offset: int, rows: int) -> tuple[list[int], int]:
    (count, first), offset = varint.unpack(data, offset, 2)
    if not 1 <= count <= rows * len(users):
        raise DamagedError(
            f"a run of the index has a pool of {count} values; the limit is {rows * len(users)}"
        )
    _, highest, lowest, *_ = users[0]
    gaps, offset = _unpack_numbers(Column(PLAIN, highest - lowest), data, offset, count)
    pool = list(accumulate(gaps, initial=(first >> 1) ^ -(first & 1)))[1:]
    _require_range(users[0], pool[0], pool[-1])
    return pool, offset


def _varies(values: Sequence[Any]) -> bool:
    return values[0] != values[-1] or values.count(values[0]) < len(values)


def _look_up(keys: Sequence[int], table: Sequence[Any] | dict[int, Any]) -> Sequence[Any]:
    return itemgetter(*keys)(table) if len(keys) > 1 else [table[keys[0]]]


def _zigzag(number: int) -> int:
    return number << 1 if number >= 0 else ~(number << 1)


def _planes(layout: Sequence[Column], columns: Sequence[Sequence[Any]]) -> bytes:
    parts: list[bytes] = []
    for column, values in zip(layout, columns, strict=True):
        if column.coding == BYTES:
            parts += _pack_numbers(PLAIN, list(map(len, values))), b"".join(values)
        else:
            parts.append(_pack_numbers(column.coding, values))
    return b"".join(parts)


@lru_cache(1024)
def _pack_constant(value: int) -> bytes:
    return varint.pack(_zigzag(value), 0)


def _pack_numbers(coding: int, values: Sequence[int]) -> bytes:
    base = values[0]
    if values.count(base) == len(values):
        return _pack_constant(base)
    if coding == PLAIN:
        base = min(values)
        codes = [value - base for value in values]
    elif coding == DELTA:
        codes = [0] + [(b - a) << 1 if b >= a else ~((b - a) << 1) for a, b in pairwise(values)]
    else:
        codes, last = [], base
        for value in values:
            codes.append(value and _zigzag(value - last) + 1)
            last = value or last
    width = (max(codes).bit_length() + 7) // 8
    if width <= 8:
        stride, flat = 8, struct.pack(f"<{len(codes)}Q", *codes)
    else:
        stride, flat = width, b"".join([code.to_bytes(width, "little") for code in codes])
    return varint.pack(_zigzag(base), width) + b"".join([flat[plane::stride] for plane in range(width)])


def _unpack_numbers(column: Column, data: bytes, offset: int, count: int) -> tuple[Sequence[int], int]:
    (base, width), offset = varint.unpack(data, offset, 2)
    base = (base >> 1) ^ -(base & 1)
    end = offset + width * count
    if width > _MAX_WIDTH or end > len(data):
        raise DamagedError("a column of the index is cut short")
    values: Sequence[int]
    if width == 0:
        values, lowest, highest = [base] * count, base, base
    else:
        values = _from_codes(column.coding, base, _join_planes(data[offset:end], width, count))
        lowest, highest = min(values), max(values)
    _require_range(column, lowest, highest)
    return values, end


def _require_range(column: Column, lowest: int, highest: int) -> None:
    if lowest < column.lowest or highest > column.highest:
        value = lowest if lowest < column.lowest else highest
        raise DamagedError(f"the index holds {value} where {column.lowest} to {column.highest} is allowed")


def _join_planes(planes: bytes, width: int, count: int) -> Sequence[int]:
    if width == 1:
        return list(planes)
    if width > 8:
        return [int.from_bytes(planes[row::count], "little") for row in range(count)]
    flat = bytearray(8 * count)
    for plane in range(width):
        flat[plane::8] = planes[plane * count : (plane + 1) * count]
    return struct.unpack(f"<{count}Q", flat)


def _from_codes(coding: int, base: int, codes: Sequence[int]) -> Sequence[int]:
    if coding == DELTA:
        steps = [(code >> 1) ^ -(code & 1) for code in codes]
        steps[0] += base
        return list(accumulate(steps))
    if coding == SPARSE:
        return [code and (base := base + (((code - 1) >> 1) ^ -((code - 1) & 1))) for code in codes]
    return [code + base for code in codes] if base else codes
