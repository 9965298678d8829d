"""The tree at one moment, live or in a snapshot, to be mended without changing what any other moment shows."""

from typing import Any, cast

from ...index.rows import Inode
from ...index.schemas import PAST_SCHEMAS, TREE_SCHEMAS
from ...index.sorted_map import SortedMap
from ...index.tables import Index
from ...store.past.catalog import Catalog
from ...store.past.versions import ABSENT, PAST_ALL, seen
from ...store.past.view import index_at
from ..check.scratch import spill
from .history import History


class Moment:
    def __init__(self, history: History, catalog: Catalog, snapshot: int = PAST_ALL) -> None:
        """By default, the live tree."""
        self.is_live = snapshot == PAST_ALL
        self.index = whole = history.index
        self._history = history
        self._snapshot = snapshot
        if catalog:
            view = whole if self.is_live else index_at(whole, catalog, snapshot)
            older = catalog.last_before(snapshot)
            tables = [_Table(whole, view, schema.number, snapshot, older) for schema in TREE_SCHEMAS]
            self.index = cast(Index, _WithTree(whole, *tables))

    def trusts(self, table: int, key: Any) -> bool:
        """Whether this row, or its absence, is as the last commit left it."""
        if not self._history.trusts(table, key):
            return False
        past, key = PAST_SCHEMAS[table].number, _as_tuple(key)
        return self.is_live or not self._history.doubt.meets(
            (past, (*key, self._snapshot)), (past, (*key, PAST_ALL))
        )

    def was_removed(self, number: int) -> bool:
        """Whether an inode is known to be rightly absent."""
        return bool(self._history.removed_inodes[number]) if self.is_live else number >= self._snapshot


class _WithTree:
    def __init__(self, whole: Index, inodes: "_Table", entries: "_Table", chunks: "_Table") -> None:
        self.inodes, self.entries, self.chunks = inodes, entries, chunks
        self._whole = whole

    def __getattr__(self, name: str) -> Any:
        return getattr(self._whole, name)


class _Table:
    def __init__(self, whole: Index, view: Index, table: int, snapshot: int, older: int) -> None:
        self.get, self.items = view.tables[table].get, view.tables[table].items
        self._whole = whole
        self._live = whole.tables[table]
        self._past: SortedMap[Any, Any] = whole.tables[PAST_SCHEMAS[table].number]
        self._absent = ABSENT if self._live is whole.inodes else 0
        self._snapshot = snapshot
        self._older = older

    def put(self, key: Any, value: Any) -> None:
        past, untagged = self._past, _as_tuple(key)
        older, own = (*untagged, self._older), (*untagged, self._snapshot)
        if untagged[0] < self._older and not past.page(older, own, 1):
            past.put(older, self._as_past(self.get(key)))
        if self._snapshot == PAST_ALL:
            self._live.delete(key) if value is None else self._live.put(key, value)
        else:
            newer = seen(past, untagged, self._snapshot + 1)
            if self._as_past(value) == self._as_past(self._live.get(key) if newer is None else newer):
                past.delete(own)  # so the same mending in many snapshots takes one row
            else:
                past.put(own, self._as_past(value))
        spill(self._whole)

    def delete(self, key: Any) -> None:
        self.put(key, None)

    def _as_past(self, value: Inode | int | None) -> Inode | int:
        return self._absent if value is None or (isinstance(value, Inode) and not value.links) else value


def _as_tuple(key: Any) -> tuple[Any, ...]:
    return key if isinstance(key, tuple) else (key,)
