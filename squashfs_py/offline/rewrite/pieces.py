"""Which pieces of containers hold nothing but what living files do."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from heapq import heappop, heappush

from sqcodecs.containers.recipe import Output, Rebuilt, Stretch, actions
from sqcodecs.encoded import RECIPE
from sqcodecs.errors import CodecError

from ...errors import StoreError
from ...index.features import CONTAINERS
from ...store.store import Store
from ..record_set import RecordSet

_Ranges = list[tuple[int, int]]


def add_living_pieces(store: Store, living: RecordSet, check: Callable[[], None]) -> None:
    """A piece lives if living recipes put all of it out. One that reaches into a chunk that has gone does not.

    Nor does a recipe that holds bytes of another chunk in its plan.
    """
    if store.has_feature(CONTAINERS):
        _Use(store, living, check).run()


class _Use:
    """Pieces have lower ids than their recipes. So from the highest down, each is met after all that use it."""

    def __init__(self, store: Store, living: RecordSet, check: Callable[[], None]) -> None:
        self._store = store
        self._living = living
        self._check = check
        self._queue: list[int] = []  # negated ids
        self._used: dict[int, _Ranges] = {}  # of each record in the queue
        self._segments: dict[Rebuilt, _Ranges] = {}  # that are not all put out yet; their pieces go by id

    def run(self) -> None:
        store = self._store
        for record_id, _ in store.index.records.items():
            self._check()
            with suppress(StoreError, OSError):
                if record_id in self._living and store.records.header(record_id).codec == RECIPE:
                    self._ranges(record_id)
        while self._queue:
            self._check()
            record_id = -heappop(self._queue)
            used = self._used.pop(record_id)
            with suppress(StoreError, CodecError, OSError):  # its pieces then count as dead
                header = store.records.header(record_id)
                if record_id in self._living or _cover(used, header.size):
                    self._living.add(record_id)
                    if header.codec == RECIPE:
                        self._follow(record_id)

    def _follow(self, record_id: int) -> None:
        store = self._store
        header, payload = store.records.read(record_id)
        sizes = [store.view(store.records.place, base).size for base in header.bases]

        def by_id(stretches: Iterable[Stretch]) -> tuple[Stretch, ...]:
            return tuple(
                [Stretch(header.bases[piece], start, end) for piece, start, end in stretches if piece >= 0]
            )

        copied: list[Stretch] = []
        emitted: dict[Rebuilt, _Ranges] = {}
        for action in actions(payload, header.size, sizes):
            if isinstance(action, Stretch):
                copied.append(action)
            elif isinstance(action, Output):
                emitted.setdefault(action.segment, []).append((action.start, action.end))
        for segment, parts in emitted.items():
            if any(stretch.piece < 0 for stretch in segment.plain) and not _cover(parts, segment.length):
                self._living.discard(record_id)
                return
        self._note(by_id(copied))
        for segment, parts in emitted.items():
            shared = segment._replace(window=(), plain=by_id(segment.plain))
            parts += self._segments.pop(shared, [])
            if _cover(parts, segment.length):
                self._note(shared.plain)
            else:
                self._segments[shared] = parts

    def _note(self, stretches: Iterable[Stretch]) -> None:
        for record_id, start, end in stretches:
            self._ranges(record_id).append((start, end))

    def _ranges(self, record_id: int) -> _Ranges:
        if record_id not in self._used:
            heappush(self._queue, -record_id)
        return self._used.setdefault(record_id, [])


def _cover(ranges: _Ranges, size: int) -> bool:
    reached = 0
    for start, end in sorted(ranges):
        if start > reached:
            return False
        reached = max(reached, end)
    return reached >= size
