"""Which pieces of containers hold nothing but what living files do."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from heapq import heappop, heappush
from itertools import pairwise

from sqcodecs.containers.recipe import Rebuilt, Stretch, actions
from sqcodecs.encoded import RECIPE
from sqcodecs.errors import CodecError

from ...errors import StoreError
from ...index.features import CONTAINERS
from ...store.store import Store
from ..record_set import RecordSet

_Ranges = list[tuple[int, int]]


def add_living_pieces(store: Store, living: RecordSet, check: Callable[[], None]) -> None:
    """A piece lives if living recipes put all of it out. One that reaches into a chunk that has gone does not.

    Nor does any that follows it in a deflate stream: it spells out what the stream only copies from before.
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
        self._successors: defaultdict[int, set[int]] = defaultdict(set)  # of pieces, in deflate streams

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
            try:
                header = store.records.header(record_id)
                lives = record_id in self._living or _cover(used, header.size)
                lives = lives and (header.codec != RECIPE or self._follow(record_id))
            except (StoreError, CodecError, OSError):
                lives = False
            self._living.add(record_id) if lives else self._living.discard(record_id)
        self._drop_successors()

    def _follow(self, record_id: int) -> bool:
        """Note what a recipe puts out, and return whether it may live."""
        store = self._store
        header, payload = store.records.read_healed(record_id)
        sizes = [store.view(store.records.place, base).size for base in header.bases]

        def by_id(stretches: Iterable[Stretch]) -> tuple[Stretch, ...]:
            return tuple(
                [Stretch(header.bases[piece], start, end) for piece, start, end in stretches if piece >= 0]
            )

        copied: list[Stretch] = []
        emitted: list[tuple[Rebuilt, _Ranges]] = []
        for action in actions(payload, header.size, sizes):
            if isinstance(action, Stretch):
                copied.append(action)
            elif isinstance(action, Rebuilt):
                emitted.append((action, []))
            elif emitted:
                emitted[-1][1].append((action.start, action.end))
        for segment, parts in emitted:
            if _is_in_plan(segment.window) or (
                _is_in_plan(segment.plain) and not _cover(parts, segment.length)
            ):
                return False
        self._note(by_id(copied))
        for segment, parts in emitted:
            for before, after in pairwise(by_id(segment.window + segment.plain)):
                if before.piece != after.piece:
                    self._successors[before.piece].add(after.piece)
            shared = segment._replace(window=(), plain=by_id(segment.plain))
            parts += self._segments.pop(shared, [])
            if _cover(parts, segment.length):
                self._note(shared.plain)
            else:
                self._segments[shared] = parts
        return True

    def _drop_successors(self) -> None:
        """Of dead pieces; and what they wrap in turn. Any that other files need are then stored again."""
        dead = [record_id for record_id in self._successors if record_id not in self._living]
        while dead:
            self._check()
            record_id = dead.pop()
            following = self._successors.pop(record_id, set())
            with suppress(StoreError, OSError):
                header = self._store.records.header(record_id)
                following.update(header.bases if header.codec == RECIPE else ())
            for each in filter(self._living.__contains__, following):
                self._living.discard(each)
                dead.append(each)

    def _note(self, stretches: Iterable[Stretch]) -> None:
        for record_id, start, end in stretches:
            self._ranges(record_id).append((start, end))

    def _ranges(self, record_id: int) -> _Ranges:
        if record_id not in self._used:
            heappush(self._queue, -record_id)
        return self._used.setdefault(record_id, [])


def _is_in_plan(stretches: Iterable[Stretch]) -> bool:
    return any(stretch.piece < 0 for stretch in stretches)


def _cover(ranges: _Ranges, size: int) -> bool:
    reached = 0
    for start, end in sorted(ranges):
        if start > reached:
            return False
        reached = max(reached, end)
    return reached >= size
