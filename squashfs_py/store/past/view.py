"""The index as one snapshot sees it."""

import errno
import os
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from itertools import islice
from typing import Any, cast

from ...index.lock import StoreLock
from ...index.rows import Inode
from ...index.schemas import RUN_ROWS
from ...index.sorted_map import SortedMap, successor
from ...index.tables import Index
from .catalog import Catalog
from .versions import PAST_ALL, seen

_Rows = list[tuple[Any, Any]]


def index_at(index: Index, catalog: Catalog, snapshot: int) -> Index:
    """Its tree can only be read, and raises ESTALE once the snapshot is deleted. The other tables are the store's."""
    view = copy(index)
    view.inodes, view.entries, view.chunks = (
        cast(SortedMap[Any, Any], _TableAt(live, past, index.lock, catalog, snapshot))
        for live, past in (
            (index.inodes, index.past_inodes),
            (index.entries, index.past_entries),
            (index.chunks, index.past_chunks),
        )
    )
    view.tables = [view.inodes, view.entries, view.chunks, *index.tables[3:]]
    return view


class _TableAt:
    """The half of `SortedMap` that reads."""

    def __init__(
        self,
        live: SortedMap[Any, Any],
        past: SortedMap[Any, Any],
        lock: StoreLock,
        catalog: Catalog,
        snapshot: int,
    ) -> None:
        self.schema = live.schema
        self.estimate_length = live.estimate_length
        self._live = live
        self._past = past
        self._lock = lock
        self._catalog = catalog
        self._snapshot = snapshot
        self._width = len(live.schema.key_layout)
        self._end = snapshot if self._width == 1 else (snapshot,)

    def get(self, key: Any) -> Any:
        self._require_alive()
        if key >= self._end:
            return None
        value = seen(self._past, self._untagged(key), self._snapshot)
        value = self._live.get(key) if value is None else value
        return value if _is_present(value) else None

    def page(self, start: Any = None, stop: Any = None, most: int = RUN_ROWS) -> _Rows:
        rows, resume = self._window(start, stop, 2 * most)
        if resume is None or len(rows) >= most:
            return rows[:most]
        # Any number of newer rows may lie in the way. A snapshot's keys never change, so look for them unlocked.
        keys = self._lock.fetch(
            (self, start, stop, most), lambda: [key for key, _ in islice(self.items(start, stop), most)]
        )
        self.prefetch(keys)
        return [(key, self.get(key)) for key in keys]

    def items(self, start: Any = None, stop: Any = None) -> Iterator[tuple[Any, Any]]:
        self._live.prefetch_range(start, stop)
        self._past.prefetch_range(self._untagged(start), self._untagged(stop))
        while True:
            rows, start = self._lock.run(self._window, start, stop, RUN_ROWS)
            yield from rows
            if start is None:
                return

    def prefetch(self, keys: Iterable[Any]) -> None:
        keys = list(keys)
        self._live.prefetch(keys)
        self._past.prefetch((*self._untagged(key), self._snapshot) for key in keys)

    def get_first(self, keys: Sequence[Any], most_runs: int) -> list[Any]:
        """The limit holds for each of the two tables."""
        tagged = [(*self._untagged(key), self._snapshot) for key in keys]
        count = len(self._past.get_first(tagged, most_runs))
        count = len(self._live.get_first(keys[:count], most_runs))
        return list(map(self.get, keys[:count]))

    def _window(self, start: Any, stop: Any, size: int) -> tuple[_Rows, Any]:
        """What is seen among the next `size` rows of each table, and where to go on if there may be more."""
        self._require_alive()
        stop = self._end if stop is None else min(stop, self._end)
        if start is not None and start >= stop:
            return [], None
        live = self._live.page(start, stop, size)
        last = live[-1][0] if len(live) == size else None
        past = self._past.page(
            self._untagged(start), self._untagged(stop if last is None else successor(last)), size
        )
        found = dict(live)
        for tagged, value in reversed(past):
            if tagged[-1] >= self._snapshot:
                found[self._live_key(tagged)] = value
        if len(past) == size:
            last = self._live_key(past[-1][0])
            found[last] = self.get(last)  # the page may end amid its versions
        rows = [row for row in found.items() if (last is None or row[0] <= last) and _is_present(row[1])]
        return sorted(rows), None if last is None else successor(last)

    def _untagged(self, key: Any) -> Any:
        """A key, or a bound, for the past table."""
        if key is None or self._width == 1:
            return None if key is None else (key,)
        return (*key[: self._width], PAST_ALL) if len(key) > self._width else key

    def _live_key(self, tagged: tuple[Any, ...]) -> Any:
        return tagged[0] if self._width == 1 else tagged[:-1]

    def _require_alive(self) -> None:
        if self._snapshot not in self._catalog:
            raise OSError(errno.ESTALE, os.strerror(errno.ESTALE))


def _is_present(value: Inode | int | None) -> bool:
    """An orphan is in no snapshot."""
    return bool(value.links if isinstance(value, Inode) else value)
