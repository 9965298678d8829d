"""A sorted map that is kept as compressed runs of rows, loaded on demand into a bounded cache."""

import threading
from bisect import bisect_left, bisect_right, insort
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import repeat
from typing import Any, Generic, NamedTuple, TypeVar

from ..errors import DamagedError, DamagedIndexError
from .columns import plain_size
from .lock import StoreLock
from .schemas import RUN_ROWS, Schema

K = TypeVar("K", bound=Any)
V = TypeVar("V", bound=Any)

_FEW_LOOKUPS = 32
_FEW_KEYS = 256
_BULK_COPIES = 3  # of an unsaved value: in its row, in a commit, and in a checkpoint
_UNCHANGED: Any = object()

# For each edit: its table, and the arguments of `restore`.
Undo = list[tuple["SortedMap[Any, Any]", Any, Any, Any]]


class Saved(NamedTuple):
    """A run in the database."""

    number: int
    checksum: int
    length: int


class Run:
    __slots__ = ("cost", "keys", "late", "lookups", "rows", "saved", "values")

    def __init__(self, saved: Saved | None) -> None:
        self.saved = saved  # None once the rows have changed; such a run stays in memory
        self.keys: list[Any] = []
        self.late: list[Any] = []  # new keys that are not among those yet
        self.values: Sequence[Any] = ()  # as loaded; `rows` replaces them once the run is in real use
        self.lookups = 0
        self.rows: dict[Any, Any] | None = None if saved else {}
        self.cost = 0  # what the cache counts for it

    def sorted_keys(self) -> list[Any]:
        """One sort of many new keys costs far less than inserting each into a long list."""
        if len(self.late) > _FEW_KEYS:
            self.keys, self.late = sorted(self.keys + self.late), []
        while self.late:
            insort(self.keys, self.late.pop())
        return self.keys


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
        self.unsaved = 0  # about what the changed runs take, which stay until a checkpoint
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


class _Loaded(NamedTuple):
    saved: Saved
    keys: list[Any]
    values: Sequence[Any]
    cost: int


class SortedMap(Generic[K, V]):
    """Where there are other threads, call under the store's lock. Only `items` takes that itself."""

    def __init__(
        self,
        schema: Schema,
        runs: list[tuple[K, Saved]],
        read: Callable[[Saved], bytes],
        fetch: Callable[[int], None],
        cache: RunCache,
        lock: StoreLock,
    ) -> None:
        self.schema = schema
        self.changes: dict[K, V | None] = {}  # since the last commit; None marks a deletion
        self._bulky_field = schema.bulky_field
        self._read = read
        self._fetch = fetch
        self._cache = cache
        self._lock = lock
        self._loading = threading.Lock()
        self._last_loaded: _Loaded | None = None
        self._runs = [Run(saved) for _, saved in runs] or [Run(None)]
        self._firsts = [first for first, _ in runs[1:]]  # the first run takes every lower key
        self._lowest = runs[0][0] if runs else None  # of the first run, while that is saved

    def get(self, key: K) -> V | None:
        position = bisect_right(self._firsts, key)
        rows = self._runs[position].rows
        return self._peek(position, key) if rows is None else rows.get(key)

    def put(self, key: K, value: V, undo: Undo | None = None) -> None:
        position = bisect_right(self._firsts, key)
        run = self._runs[position]
        rows = run.rows
        if rows is None or run.saved:
            rows = self._open_for_change(position)
        old = rows.get(key)
        if undo is not None:
            undo.append((self, key, old, self.changes.get(key, _UNCHANGED)))
        if old is None:
            run.late.append(key)
            self._cache.unsaved += self.schema.row_cost
        if (field := self._bulky_field) and (bulk := value[field]):
            self._cache.unsaved += _BULK_COPIES * (len(bulk) - (len(old[field]) if old else 0))
        rows[key] = self.changes[key] = value

    def delete(self, key: K, undo: Undo | None = None) -> None:
        """A key that is absent is no error."""
        position = bisect_right(self._firsts, key)
        run = self._runs[position]
        rows = run.rows
        if (old := self._peek(position, key) if rows is None else rows.get(key)) is not None:
            if rows is None or run.saved:
                rows = self._open_for_change(position)
            if undo is not None:
                undo.append((self, key, old, self.changes.get(key, _UNCHANGED)))
            keys = run.sorted_keys() if run.late else run.keys
            del rows[key], keys[bisect_left(keys, key)]
            self.changes[key] = None

    def restore(self, key: K, value: V | None, change: V | None) -> None:
        """Take back an edit, however far it got. Its run is in memory, so this cannot fail."""
        run = self._runs[bisect_right(self._firsts, key)]
        assert run.rows is not None
        keys = run.sorted_keys()
        keys[bisect_left(keys, key) : bisect_right(keys, key)] = [] if value is None else [key]
        run.rows[key], self.changes[key] = value, change
        if value is None:
            del run.rows[key]
        if change is _UNCHANGED:
            del self.changes[key]

    def page(self, start: K | None = None, stop: K | None = None, most: int = RUN_ROWS) -> list[tuple[K, V]]:
        """The first rows with start <= key < stop. Fewer than `most` only if there are no more."""
        found: list[tuple[K, V]] = []
        for position in self._positions(start, stop):
            run = self._runs[position]
            rows = self._rows(position)
            keys = run.sorted_keys() if run.late else run.keys
            low = 0 if start is None else bisect_left(keys, start)
            high = len(keys) if stop is None else bisect_left(keys, stop, low)
            keys = keys[low : min(high, low + most - len(found))]
            found += [(key, rows[key]) for key in keys]
            if len(found) == most:
                break
        return found

    def items(self, start: K | None = None, stop: K | None = None) -> Iterator[tuple[K, V]]:
        """Rows in order. The map may change between steps. Under the lock, all of the range is loaded first."""
        self.prefetch_range(start, stop)
        while True:
            page = self._lock.run(self.page, start, stop)
            yield from page
            if len(page) < RUN_ROWS:
                return
            start = successor(page[-1][0])

    def prefetch(self, keys: Iterable[K]) -> None:
        """Under the lock, ahead of many lookups."""
        if self._lock.is_held():
            self._prefetch({bisect_right(self._firsts, key) for key in keys})

    def prefetch_range(self, start: K | None, stop: K | None) -> None:
        if self._lock.is_held():
            self._prefetch(self._positions(start, stop))

    def get_first(self, keys: Sequence[K], most_runs: int) -> list[V | None]:
        """The values of the first keys: as many as lie in that many runs."""
        positions = list(map(bisect_right, repeat(self._firsts), keys))
        distinct = list(dict.fromkeys(positions))
        if len(distinct) > most_runs:
            del positions[positions.index(distinct[most_runs]) :], distinct[most_runs:]
        self._prefetch(distinct)
        rows = {position: self._rows(position) for position in distinct}
        return list(map(dict.get, map(rows.__getitem__, positions), keys))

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
            if changed:
                runs += _recut(self.schema, changed)
                changed = []
            runs.append((self._firsts[position - 1] if position else self._lowest, run))
        runs += _recut(self.schema, changed)
        self._runs = [run for _, run in runs] or [Run(None)]
        self._firsts = [first for first, _ in runs[1:]]
        self._lowest = runs[0][0] if runs else None
        return [
            FrozenRun(run, first, run.saved, [], [])
            if run.saved or run.rows is None
            else FrozenRun(run, first, None, run.keys[:], list(run.rows.values()))
            for first, run in runs
        ]

    def mark_saved(self, frozen: list[FrozenRun], saved: list[Saved]) -> int:
        """Note where the frozen runs went; those that have not changed since may now leave memory.

        Returns what the others take.
        """
        for (run, _, was_saved, keys, values), place in zip(frozen, saved, strict=True):
            if was_saved or run.rows is None:
                continue
            if run.sorted_keys() == keys and list(run.rows.values()) == values and list(run.rows) == keys:
                run.saved = place
                self._cache.add(run, len(keys) * self.schema.row_cost + self.schema.bulk_of(values))
        return sum(self._unsaved_cost(run.rows) for run in self._runs if run.rows and not run.saved)

    def _unsaved_cost(self, rows: dict[Any, Any]) -> int:
        return len(rows) * self.schema.row_cost + _BULK_COPIES * self.schema.bulk_of(rows.values())

    def _positions(self, start: K | None, stop: K | None) -> range:
        first = 0 if start is None else bisect_right(self._firsts, start)
        return range(first, 1 + (len(self._firsts) if stop is None else bisect_left(self._firsts, stop)))

    def _open_for_change(self, position: int) -> dict[Any, Any]:
        run = self._runs[position]
        rows = self._rows(position)
        if run.saved:
            run.saved = None
            self._cache.unsaved += self._unsaved_cost(rows)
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

    def _prefetch(self, positions: Iterable[int]) -> None:
        runs = map(self._runs.__getitem__, positions)
        if absent := [run.saved for run in runs if run.saved and not run.keys]:
            self._lock.prefetch({(self, saved): partial(self._decode, saved) for saved in absent})

    def _load(self, position: int) -> None:
        run = self._runs[position]
        assert run.saved
        _, keys, values, cost = self._lock.fetch((self, run.saved), partial(self._decode, run.saved))
        if (
            bisect_right(self._firsts, keys[0]) != position
            or bisect_right(self._firsts, keys[-1]) != position
        ):
            raise DamagedIndexError("a run of the index lies outside its range")
        self._cache.add(run, cost)
        run.keys, run.values = keys, values

    def _decode(self, saved: Saved) -> _Loaded:
        """The last one is kept: many threads may miss it at once, and it may be too large for the cache."""
        self._fetch(saved.number)  # not while others wait for their turn
        with self._loading:
            if self._last_loaded is None or self._last_loaded.saved is not saved:
                self._last_loaded = None
                try:
                    blob = self._read(saved)
                    keys, values = self.schema.unpack_rows(blob)
                except DamagedError as error:
                    raise DamagedIndexError(str(error)) from None
                self._last_loaded = _Loaded(
                    saved, keys, values, len(keys) * self.schema.row_cost + plain_size(blob)
                )
            return self._last_loaded


def successor(key: Any) -> Any:
    if isinstance(key, int):
        return key + 1
    if isinstance(key, bytes):
        return key + b"\0"
    return (*key, 0)  # a longer tuple sorts straight after its prefix


def _recut(schema: Schema, neighbours: list[Run]) -> list[tuple[Any, Run]]:
    """Join changed runs and cut them anew."""
    keys: list[Any] = []
    rows: dict[Any, Any] = {}
    for run in neighbours:
        keys += run.sorted_keys()
        rows.update(run.rows or {})
    values = list(map(rows.__getitem__, keys))
    pieces = []
    for piece in schema.cut(values):
        run = Run(None)
        run.keys = keys[piece]
        run.rows = dict(zip(run.keys, values[piece], strict=True))
        pieces.append((run.keys[0], run))
    return pieces
