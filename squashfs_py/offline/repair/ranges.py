"""Ranges of keys, across the tables of an image."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from ...index.schemas import IMAGE_TABLES
from ...index.sorted_map import successor

# (table, key), or (table,) for the place before that table's first key.
Bound = tuple[Any, ...]

START: Bound = (0,)
END: Bound = (max(IMAGE_TABLES) + 1,)


class Segment(NamedTuple):
    """Rows of one table, known to be the only ones from `low` up to, but not including, `high`."""

    low: Bound
    high: Bound
    table: int = 0
    keys: Sequence[Any] = ()
    values: Sequence[Any] = ()


def after(table: int, key: Any) -> Bound:
    return table, successor(key)


class Ranges:
    """Starts as everything."""

    def __init__(self) -> None:
        self._ranges: list[tuple[Bound, Bound]] = [((table,), (table + 1,)) for table in IMAGE_TABLES]

    def __bool__(self) -> bool:
        return bool(self._ranges)

    def __contains__(self, place: Bound) -> bool:
        return any(low <= place < high for low, high in self._ranges)

    def meets(self, low: Bound, high: Bound) -> bool:
        return any(start < high and low < stop for start, stop in self._ranges)

    def remove(self, low: Bound, high: Bound) -> None:
        self._ranges = [
            piece
            for start, stop in self._ranges
            for piece in ((start, min(stop, low)), (max(start, high), stop))
            if piece[0] < piece[1]
        ]
