"""Which stored records a batch is offered as bases, within the memory that it has for them."""

from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

from sqcodecs.choose.batch import may_be_base
from sqcodecs.encoded import SLICE
from sqcodecs.policy import Policy

from ...errors import DamagedError, StoreError
from ..decoder import MAX_DEPTH
from ..store import Store

_BASES_FOR_EACH = 3

Similar = list[tuple[int, int]]  # as from `Hints.similar`


class Shape(NamedTuple):
    depth: int
    load: int
    codec: int
    size: int
    bases: tuple[int, ...]


class Candidates:
    def __init__(self, store: Store, room: int, is_allowed: Callable[[int], bool]) -> None:
        self.taken: dict[int, Shape] = {}
        self._store = store
        self._room = room
        self._is_allowed = is_allowed
        self._shapes: dict[int, Shape] = {}
        self._has_served = False

    def take_families(self, similar: Similar) -> bool:
        """Take a few records that hold a chunk's features between them, and their ancestors.

        Those have to be decoded anyway. A record that is too deep to be a base still leads to them, and shows
        what is new. Returns False and takes none if there is no room, but the first call takes what fits.
        """
        family: list[int] = []
        covered = 0
        for record_id, features in similar:
            if features & ~covered and len(family) < _BASES_FOR_EACH and self._is_sound(record_id):
                family.append(record_id)
                covered |= features
        for record_id in family:  # which grows
            family += [base for base in self._shapes[record_id].bases if base not in family]
        wanted = [each for each in family if each not in self.taken and self._is_allowed(each)]
        if self._has_served and sum([self._shapes[each].size for each in wanted]) > self._room:
            return False
        self._has_served = True
        for record_id in wanted:
            self._take(record_id)
        return True

    def take_spares(self, similar: Similar, policy: Policy) -> None:
        """Take the likeliest that can be bases, as far as there is room."""
        usable = (
            record_id
            for record_id, _ in similar
            if (record_id in self.taken or self._is_allowed(record_id))
            and self._is_sound(record_id)
            and may_be_base(*self._shapes[record_id][:2], policy)
        )
        for record_id in islice(usable, _BASES_FOR_EACH):
            self._take(record_id)

    def _take(self, record_id: int) -> None:
        shape = self._shapes[record_id]
        if record_id not in self.taken and shape.size <= self._room:
            self.taken[record_id] = shape
            self._room -= shape.size

    def _is_sound(self, record_id: int) -> bool:
        try:
            self._shape(record_id)
        except (StoreError, OSError):  # doing without a record costs only room
            return False
        return True

    def _shape(self, record_id: int, level: int = 0) -> Shape:
        if record_id not in self._shapes:
            if level > MAX_DEPTH:
                raise DamagedError("a chain of bases is too long")
            header = self._store.records.header(record_id)
            below = [self._shape(base, level + 1) for base in header.bases]
            depth = max([shape.depth + 1 for shape in below], default=0)
            load = header.size + sum([shape.load for shape in below])
            shape = Shape(depth, load, header.codec, header.size, header.bases)
            if header.codec == SLICE and below:  # whose group is too large to be a base itself
                shape = shape._replace(codec=below[0].codec, bases=())
            self._shapes[record_id] = shape
        return self._shapes[record_id]
