"""The tables, and how each turns its rows into columns and back."""

import stat
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import repeat
from operator import itemgetter, lt, sub
from typing import Any, NamedTuple

from ..errors import DamagedError
from . import columns, rows
from .columns import BYTES, DELTA, PLAIN, SPARSE, Column
from .rows import MAX_NUMBER, Inode, Record, Stack

RUN_ROWS = 512
_RUN_BULK = 256 << 10

Columns = Sequence[Sequence[Any]]


class Rows(Sequence[Any]):
    """Named tuples, built from columns when asked for: most lookups want one row of a run."""

    def __init__(self, kind: type[tuple[Any, ...]], cells: Columns) -> None:
        self._kind = kind
        self._cells = cells

    def __len__(self) -> int:
        return len(self._cells[0])

    def __getitem__(self, row: Any) -> Any:
        return tuple.__new__(self._kind, map(itemgetter(row), self._cells))

    def __iter__(self) -> Iterator[Any]:
        return map(tuple.__new__, repeat(self._kind), zip(*self._cells, strict=True))


def _single_to_columns(values: Sequence[Any]) -> Columns:
    return [values]


def _single_from_columns(cells: Columns) -> Sequence[Any]:
    return cells[0]


def _tuples_to_columns(values: Sequence[Any]) -> Columns:
    return list(zip(*values, strict=True))


def _tuples_from_columns(cells: Columns) -> Sequence[Any]:
    return list(zip(*cells, strict=True))


class Schema(NamedTuple):
    number: int  # permanent
    key_layout: tuple[Column, ...]
    value_layout: tuple[Column, ...]
    row_cost: int  # about what a row takes in memory
    values_to_columns: Callable[[Sequence[Any]], Columns] = _single_to_columns
    values_from_columns: Callable[[Columns], Sequence[Any]] = _single_from_columns
    bulky_field: int = 0  # of a value, if one can take far more than `row_cost`

    def bulk_of(self, values: Iterable[Any]) -> int:
        return sum(map(len, map(itemgetter(self.bulky_field), values))) if self.bulky_field else 0

    def cut(self, values: Sequence[Any]) -> Iterator[slice]:
        """Into runs of about equal length, and shorter where their values are bulky."""
        count = -(-len(values) // RUN_ROWS)
        for piece in range(count):
            start, stop = len(values) * piece // count, len(values) * (piece + 1) // count
            if self.bulky_field and self.bulk_of(values[start:stop]) > _RUN_BULK:
                load = 0
                for at in range(start, stop - 1):
                    load += len(values[at][self.bulky_field])
                    if load >= _RUN_BULK:
                        yield slice(start, at + 1)
                        start, load = at + 1, 0
            yield slice(start, stop)

    def keys_to_columns(self, keys: Sequence[Any]) -> Columns:
        return [keys] if len(self.key_layout) == 1 else _tuples_to_columns(keys)

    def keys_from_columns(self, cells: Columns) -> list[Any]:
        keys = list(cells[0] if len(cells) == 1 else _tuples_from_columns(cells))
        if not all(map(lt, keys, keys[1:])):
            raise DamagedError("rows of the index are out of order")
        if self.key_layout[1:2] == (_NAME,) and not rows.are_valid_names(cells[1]):
            raise DamagedError("the index holds a file name that is '.' or '..', or has '/' or NUL in it")
        return keys

    def pack_rows(
        self, keys: Sequence[Any], values: Sequence[Any], level: int, *, dense: bool = False
    ) -> bytes:
        """Only inodes have a `dense` form."""
        cells = [*self.keys_to_columns(keys), *self.values_to_columns(values)]
        dense = dense and _INODE_TIME in self.value_layout
        return columns.pack(self.key_layout + self.value_layout, cells, level, dense=dense)

    def unpack_rows(self, blob: bytes) -> tuple[list[Any], Sequence[Any]]:
        cells = columns.unpack(self.key_layout + self.value_layout, blob, RUN_ROWS)
        split = len(self.key_layout)
        return self.keys_from_columns(cells[:split]), self.values_from_columns(cells[split:])

    def pack_keys(self, keys: Sequence[Any], level: int) -> bytes:
        return columns.pack(self.key_layout, self.keys_to_columns(keys), level)

    def unpack_keys(self, blob: bytes) -> list[Any]:
        return self.keys_from_columns(columns.unpack(self.key_layout, blob, RUN_ROWS))


_SIZE, _HELD = Inode._fields.index("size"), Inode._fields.index("held")
_FILE_TYPES = {
    stat.S_IFREG,
    stat.S_IFDIR,
    stat.S_IFLNK,
    stat.S_IFIFO,
    stat.S_IFSOCK,
    stat.S_IFCHR,
    stat.S_IFBLK,
}


def _swap_held_and_holes(cells: Columns) -> Columns:
    # Stored as the bytes in holes, which is nearly always 0.
    other = list(map(sub, cells[_SIZE], cells[_HELD])) if any(cells[_HELD]) else cells[_SIZE]
    return [*cells[:_HELD], other, *cells[_HELD + 1 :]]


def _inodes_to_columns(values: Sequence[Any]) -> Columns:
    return _swap_held_and_holes(_tuples_to_columns(values))


def _inodes_from_columns(cells: Columns) -> Sequence[Any]:
    cells = _swap_held_and_holes(cells)
    if min(cells[_HELD]) < 0 or any(stat.S_IFMT(mode) not in _FILE_TYPES for mode in set(cells[0])):
        raise DamagedError("the index holds an inode of no known type, or with more holes than size")
    return Rows(Inode, cells)


def _records_from_columns(cells: Columns) -> Sequence[Any]:
    return Rows(Record, cells)


def _stacks_from_columns(cells: Columns) -> Sequence[Any]:
    return Rows(Stack, cells)


_ID = Column(DELTA, MAX_NUMBER, 1)
_NAME = Column(BYTES, rows.MAX_NAME, 1)
_TIME = Column(DELTA, rows.MAX_TIME, -rows.MAX_TIME)
_INODE_TIME = _TIME._replace(pooled=True)
_WORD = Column(PLAIN, (1 << 32) - 1)
_BYTE = Column(PLAIN, 255)
_FILE_SIZE = Column(PLAIN, rows.MAX_FILE_SIZE)
_OPTIONAL_ID = Column(SPARSE, MAX_NUMBER)

INODES = Schema(
    0,
    (_ID,),
    (
        *(Column(PLAIN, 0o177777, sorts=True), _WORD, _WORD, _WORD, _FILE_SIZE, *[_INODE_TIME] * 3),
        *(_FILE_SIZE, _OPTIONAL_ID, _WORD, Column(PLAIN, rows.MAX_CHUNK_SHIFT, rows.MIN_CHUNK_SHIFT)),
        *(
            Column(PLAIN, 511),
            _OPTIONAL_ID,
            _WORD,
            Column(BYTES, rows.MAX_TARGET),
            Column(BYTES, rows.MAX_XATTRS),
        ),
    ),
    500,
    _inodes_to_columns,
    _inodes_from_columns,
    Inode._fields.index("xattrs"),
)
ENTRIES = Schema(1, (_ID, _NAME), (Column(DELTA, MAX_NUMBER, rows.ROOT + 1),), 220)
CHUNKS = Schema(2, (_ID, _ID), (_ID,), 200)
RECORDS = Schema(
    3,
    (_ID,),
    (_ID, Column(DELTA, MAX_NUMBER), _WORD, _WORD, _BYTE, Column(PLAIN, MAX_NUMBER, 1)),
    280,
    _tuples_to_columns,
    _records_from_columns,
)
HINTS = Schema(4, (_ID,), (Column(BYTES, 4096),), 150)
PACKS = Schema(5, (_ID,), (Column(PLAIN, MAX_NUMBER, rows.STRAY),), 120)
DICTIONARIES = Schema(6, (_ID,), (_BYTE,), 80)
ORPHANS = Schema(7, (_ID,), (_BYTE,), 80)
UNSETTLED = Schema(8, (_ID,), (_BYTE, _BYTE), 140, _tuples_to_columns, _tuples_from_columns)
LOOSE = Schema(9, (_ID,), (_BYTE,), 80)
FEATURES = Schema(10, (Column(BYTES, 64, 1),), (_BYTE,), 100)
SNAPSHOTS = Schema(
    11, (_ID,), (_TIME, Column(BYTES, rows.MAX_NAME)), 220, _tuples_to_columns, _tuples_from_columns
)
PAST_INODES = INODES._replace(number=12, key_layout=(_ID, _ID), row_cost=580)
PAST_ENTRIES = Schema(13, (_ID, _NAME, _ID), (_OPTIONAL_ID,), 260)
PAST_CHUNKS = Schema(14, (_ID, _ID, _ID), (_OPTIONAL_ID,), 240)
PATCHES = Schema(15, (_ID,), (_ID, _WORD, _WORD), 220, _tuples_to_columns, _stacks_from_columns)

TREE_SCHEMAS = (INODES, ENTRIES, CHUNKS)
PAST_SCHEMAS = (PAST_INODES, PAST_ENTRIES, PAST_CHUNKS)
# The rest can be worked out from these and the records.
IMAGE_SCHEMAS = (*TREE_SCHEMAS, FEATURES, SNAPSHOTS, *PAST_SCHEMAS)
IMAGE_TABLES = {schema.number: schema for schema in IMAGE_SCHEMAS}
