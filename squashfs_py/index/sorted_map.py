"""A sorted map that is kept as compressed runs of rows, loaded on demand into a bounded cache."""

from bisect import bisect_left, bisect_right, insort
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from ..errors import DamagedError
from .columns import plain_size
from .schemas import RUN_ROWS, Schema

K = TypeVar("K", bound=Any)
V = TypeVar("V")

_FEW_LOOKUPS = 32


class Saved(NamedTuple):
    """A run in the database."""

    number: int
    checksum: int
    length: int


class Run:
    __slots__ = ("cost", "keys", "lookups", "rows", "saved", "values")

    def __init__(self, saved: Saved | None) -> None:
        self.saved = saved  # None once the rows have changed; such a run stays in memory
        self.keys: list[Any] = []
        self.values: Sequence[Any] = ()  # as loaded; `rows` replaces them once the run is in real use
        self.lookups = 0
        self.rows: dict[Any, Any] | None = None if saved else {}
        self.cost = 0  # what the cache counts for it


class FrozenRun(NamedTuple):
    """A run as it was at one moment: saved already, or with a copy of its rows."""

    run: Run
    first: Any
    saved: Saved | None
    keys: list[Any]
    values: list[Any]


class RunCache:
    """Drops the rows of saved runs, oldest first, to stay under a limit."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._runs: deque[Run] = deque()
        self._cost = 0

    def add(self, run: Run, cost: int) -> None:
        if run.cost:
            return
        while self._runs and self._cost + cost > self._limit:
            oldest = self._runs.popleft()
            self._cost -= oldest.cost
            oldest.cost = 0
            if oldest.saved:
                oldest.keys, oldest.values, oldest.rows, oldest.lookups = [], (), None, 0
        run.cost = cost
        self._cost += cost
        self._runs.append(run)


class SortedMap(Generic[K, V]):
    """Not thread-safe: the store's lock covers every call."""

    def __init__(
        self, schema: Schema, runs: list[tuple[K, Saved]], read: Callable[[Saved], bytes], cache: RunCache
    ) -> None:
        self.schema = schema
        self.changes: dict[K, V | None] = {}  # since the last commit; None marks a deletion
        self.on_first_change: Callable[[], None] = lambda: None
        self.unsaved_rows = 0
        self._read = read
        self._cache = cache
        self._runs = [Run(saved) for _, saved in runs] or [Run(None)]
        self._firsts = [first for first, _ in runs[1:]]  # the first run takes every lower key

    def get(self, key: K) -> V | None:
        position = bisect_right(self._firsts, key)
        rows = self._runs[position].rows
        return self._peek(position, key) if rows is None else rows.get(key)

    def put(self, key: K, value: V) -> None:
        position = bisect_right(self._firsts, key)
        run = self._runs[position]
        rows = run.rows
        if rows is None or run.saved:
            rows = self._open_for_change(position)
        if key not in rows:
            insort(run.keys, key)
            self.unsaved_rows += 1
        if not self.changes:
            self.on_first_change()
        rows[key] = self.changes[key] = value

    def delete(self, key: K) -> None:
        """A key that is absent is no error."""
        if self.get(key) is not None:
            position = bisect_right(self._firsts, key)
            del self._open_for_change(position)[key]
            keys = self._runs[position].keys
            del keys[bisect_left(keys, key)]
            self.changes[key] = None

    def page(self, start: K | None = None, stop: K | None = None) -> list[tuple[K, V]]:
        """The first rows with start <= key < stop, at most a run's worth. Empty only if there are none."""
        first = 0 if start is None else bisect_right(self._firsts, start)
        last = len(self._firsts) if stop is None else bisect_left(self._firsts, stop)
        for position in range(first, last + 1):
            run = self._runs[position]
            rows = self._rows(position)
            low = 0 if start is None else bisect_left(run.keys, start)
            high = len(run.keys) if stop is None else bisect_left(run.keys, stop, low)
            if low < high:
                return [(key, rows[key]) for key in run.keys[low : min(high, low + RUN_ROWS)]]
        return []

    def items(self, start: K | None = None, stop: K | None = None, lock: Any = None) -> Iterator[tuple[K, V]]:
        """Rows in order. The map may change between steps. If `lock` is given, each page is read under it."""
        while True:
            if lock is None:
                page = self.page(start, stop)
            else:
                with lock:
                    page = self.page(start, stop)
            if not page:
                return
            yield from page
            start = _successor(page[-1][0])

    def estimate_length(self) -> int:
        """Exact if every run is in memory; the others are taken to be full."""
        return sum(RUN_ROWS if run.rows is None else len(run.rows) for run in self._runs)

    def freeze(self) -> list[FrozenRun]:
        """Cut the changed runs to size, and return every run as it is now."""
        runs: list[tuple[Any, Run]] = []
        changed: list[Run] = []
        for position, run in enumerate(self._runs):
            if run.saved is None:
                changed.append(run)
                continue
            runs += _recut(changed)
            changed = []
            if position == 0 and not run.keys:
                self._load(0)
            runs.append((self._firsts[position - 1] if position else run.keys[0], run))
        runs += _recut(changed)
        self._runs = [run for _, run in runs] or [Run(None)]
        self._firsts = [first for first, _ in runs[1:]]
        return [
            FrozenRun(run, first, run.saved, [], [])
            if run.saved or run.rows is None
            else FrozenRun(run, first, None, run.keys[:], list(run.rows.values()))
            for first, run in runs
        ]

    def mark_saved(self, frozen: list[FrozenRun], saved: list[Saved]) -> None:
        """Note where the frozen runs went; those that have not changed since may now leave memory."""
        self.unsaved_rows = 0
        for (run, _, was_saved, keys, values), place in zip(frozen, saved, strict=True):
            if was_saved or run.rows is None:
                continue
            if run.keys == keys and list(run.rows.values()) == values and list(run.rows) == keys:
                run.saved = place
                self._cache.add(run, len(keys) * self.schema.row_cost)
            else:
                self.unsaved_rows += len(run.keys)

    def _open_for_change(self, position: int) -> dict[Any, Any]:
        run = self._runs[position]
        rows = self._rows(position)
        if run.saved:
            run.saved = None
            self.unsaved_rows += len(rows)
        return rows

    def _peek(self, position: int, key: K) -> V | None:
        run = self._runs[position]
        if run.lookups >= _FEW_LOOKUPS:
            return self._rows(position).get(key)
        if not run.keys:
            self._load(position)
        run.lookups += 1
        at = bisect_left(run.keys, key)
        return run.values[at] if at < len(run.keys) and run.keys[at] == key else None

    def _rows(self, position: int) -> dict[Any, Any]:
        run = self._runs[position]
        if run.rows is None:
            if not run.keys:
                self._load(position)
            run.rows, run.values = dict(zip(run.keys, run.values, strict=True)), ()
        return run.rows

    def _load(self, position: int) -> None:
        run = self._runs[position]
        assert run.saved
        blob = self._read(run.saved)
        keys, values = self.schema.unpack_rows(blob)
        if (
            bisect_right(self._firsts, keys[0]) != position
            or bisect_right(self._firsts, keys[-1]) != position
        ):
            raise DamagedError("a run of the index lies outside its range")
        self._cache.add(run, len(keys) * self.schema.row_cost + plain_size(blob))
        run.keys, run.values = keys, values


def _successor(key: Any) -> Any:
    if isinstance(key, int):
        return key + 1
    return (*key, 0)  # a longer tuple sorts straight after its prefix


def _recut(neighbours: list[Run]) -> list[tuple[Any, Run]]:
    """Join changed runs and cut them anew, into runs of about equal length."""
    keys: list[Any] = []
    rows: dict[Any, Any] = {}
    for run in neighbours:
        keys += run.keys
        rows.update(run.rows or {})
    count = -(-len(keys) // RUN_ROWS)
    pieces = []
    for piece in range(count):
        run = Run(None)
        run.keys = keys[len(keys) * piece // count : len(keys) * (piece + 1) // count]
        run.rows = dict(zip(run.keys, map(rows.__getitem__, run.keys), strict=True))
        pieces.append((run.keys[0], run))
    return pieces
