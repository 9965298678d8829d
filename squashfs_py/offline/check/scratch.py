"""An index to work in, which keeps its rows compressed in memory."""

from collections.abc import Iterable

from ...index.database import Database
from ...index.manifest import Position
from ...index.rows import State
from ...index.tables import Index

RUN_CACHE = 24 << 20
_MAX_UNSAVED = 20 << 20


class _InMemory(Database):
    def __init__(self) -> None:
        self._runs: dict[int, bytes] = {}

    def read(self, number: int) -> bytes:
        return self._runs[number]

    def numbers(self) -> set[int]:
        return set(self._runs)

    def write(self, runs: Iterable[tuple[int, bytes]], obsolete: Iterable[int]) -> None:
        for number in obsolete:
            del self._runs[number]
        self._runs.update(runs)


def scratch_index() -> Index:
    return Index(_InMemory(), RUN_CACHE, empty=True)


def spill(index: Index) -> None:
    """Compress the changed rows once there are many. Only for an index that is not yet a store's own."""
    if index.unsaved_memory > _MAX_UNSAVED:
        index.take_changes()
        checkpoint = index.prepare(index.freeze())
        index.save(checkpoint, State(), Position(), has_readers=False)
        index.mark_saved(checkpoint)
