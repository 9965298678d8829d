"""An index to work in, which keeps its rows compressed: in memory, or past a limit in a temporary file."""

import weakref
from collections.abc import Iterable
from contextlib import suppress

from ...crypto.scratch import ScratchFile
from ...index.database import Database
from ...index.manifest import Position
from ...index.rows import State
from ...index.schemas import IMAGE_TABLES
from ...index.tables import Index

RUN_CACHE = 24 << 20
_MAX_UNSAVED = 20 << 20
_MAX_HELD = 32 << 20


class _Scratch(Database):
    """Runs stay in memory up to a limit. The rest go to a temporary file, if there is room for one."""

    def __init__(self) -> None:
        self._runs: dict[int, bytes | tuple[int, int]] = {}  # each itself, or its place and length
        self._held = 0
        self._file: ScratchFile | None = None

    def read(self, number: int) -> bytes:
        if isinstance(run := self._runs[number], bytes):
            return run
        assert self._file
        return self._file.get(*run)

    def numbers(self) -> set[int]:
        return set(self._runs)

    def write(self, runs: Iterable[tuple[int, bytes]], obsolete: Iterable[int]) -> None:
        for number in obsolete:
            self._drop(number)
        for number, run in runs:
            self._drop(number)
            place = self._put_aside(run) if self._held > _MAX_HELD else None
            self._runs[number] = place or run
            self._held += 0 if place else len(run)

    def _drop(self, number: int) -> None:
        if isinstance(run := self._runs.pop(number, None), bytes):
            self._held -= len(run)

    def _put_aside(self, run: bytes) -> tuple[int, int] | None:
        with suppress(OSError):
            if not self._file:
                self._file = ScratchFile()
                weakref.finalize(self, self._file.close)
            return self._file.add(run), len(run)
        return None


def scratch_index() -> Index:
    return Index(_Scratch(), RUN_CACHE, empty=True)


def copy_image_tables(source: Index, target: Index) -> Index:
    for table in IMAGE_TABLES:
        for key, value in source.tables[table].items():
            target.tables[table].put(key, value)
            spill(target)
    return target


def spill(index: Index) -> None:
    """Compress the changed rows once there are many. Only for an index that is not yet a store's own."""
    if index.unsaved_memory > _MAX_UNSAVED:
        index.take_changes()
        checkpoint = index.prepare(index.freeze())
        index.save(checkpoint, State(), Position(), has_readers=False)
        index.mark_saved(checkpoint)
