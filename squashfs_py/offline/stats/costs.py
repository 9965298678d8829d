"""What each chunk of a tree costs, when every record is divided evenly among all that need it."""

from array import array
from bisect import bisect_left
from collections.abc import Callable
from operator import mul
from typing import NamedTuple

from sqcodecs.encoded import RECIPE, SLICE

from ...errors import StoreError
from ...store.format.header import DICTIONARY, TWIN
from ...store.format.policy_ids import PATCH
from ...store.store import Store


class Cost(NamedTuple):
    """In bytes, by the kind of record that takes them."""

    data: float
    dictionaries: float
    kept_bases: float  # records that no file of the tree has, but that some lean on


class Costs:
    """A record is needed by the chunks that it holds, and by the records that lean on it, which pass their part on.

    So the costs of all chunks add up to the records that the tree needs. Records go by their position in `ids`.
    """

    def __init__(self, store: Store, advance: Callable[[int], None]) -> None:
        self.ids, self._sizes, lengths = array("Q"), array("I"), array("Q")
        for record_id, record in store.index.records.items():
            self.ids.append(record_id)
            self._sizes.append(max(record.size, 1))
            lengths.append(record.length)
        self.unreadable = 0
        self.users = array("I", bytes(4 * len(self.ids)))  # chunks of the tree
        for number, inode in store.index.inodes.items():
            for _, record_id in store.tree.chunks(number, inode) if inode.held else ():
                if (position := self.position(record_id)) is None:
                    self.unreadable += 1
                else:
                    self.users[position] += 1
        self.methods = array("l")  # the codec and, in the low byte, the filter; -1 if unknown
        self._is_dictionary = bytearray(len(self.ids))
        self._context, self._ends = array("I"), array("Q", [0])
        for position in range(len(self.ids)):
            self._read_header(store, position, lengths)
            advance(1)
        self.unneeded = 0  # bytes that only other trees need
        self._each = [array("d", bytes(8 * len(self.ids))) for _ in Cost._fields]  # for a byte
        self.total = self._divide(lengths)

    def position(self, record_id: int) -> int | None:
        position = bisect_left(self.ids, record_id)
        return position if position < len(self.ids) and self.ids[position] == record_id else None

    def is_used(self, record_id: int) -> bool:
        """Whether it is a chunk of the tree."""
        position = self.position(record_id)
        return position is not None and self.users[position] > 0

    def context(self, position: int) -> "array[int]":
        return self._context[self._ends[position] : self._ends[position + 1]]

    def of(self, position: int) -> Cost:
        """One chunk that this record holds."""
        return Cost(*[each[position] * self._sizes[position] for each in self._each])

    def _read_header(self, store: Store, position: int, lengths: "array[int]") -> None:
        try:
            header = store.records.header(self.ids[position])
        except StoreError:
            self.unreadable += 1
            self.methods.append(-1)
        else:
            self.methods.append(header.codec << 8 | header.filter)
            self._is_dictionary[position] = header.kind == DICTIONARY
            self._context.extend(found for found in map(self.position, header.context) if found is not None)
            if header.kind == TWIN and (first := self.position(header.id - 1)) is not None:
                lengths[first] += lengths[position]
                lengths[position] = 0
        self._ends.append(len(self._context))

    def _divide(self, lengths: "array[int]") -> Cost:
        """A need counts by its bytes: all of a record, or for a slice as much of its group as it takes."""
        sizes = self._sizes
        needs = array("Q", map(mul, self.users, sizes))
        data = array("d", needs)  # what files hold of each; the rest is only leaned on
        for position in reversed(range(len(needs))):  # context has lower ids
            for below, size in self._needs_of(position) if needs[position] else ():
                needs[below] += size
                if self.methods[position] >> 8 in (RECIPE, SLICE, PATCH):
                    data[below] += size * min(1, data[position] / sizes[position])
        totals = [0, 0, 0]
        for position, need in enumerate(needs):
            length = lengths[position]
            if not need:
                self.unneeded += length
                continue
            held = round(length * min(1, data[position] / sizes[position]))
            own = (0, length, 0) if self._is_dictionary[position] else (held, 0, length - held)
            context = self._needs_of(position)
            for kind, each in enumerate(self._each):
                totals[kind] += own[kind]
                each[position] = (own[kind] + sum([each[below] * size for below, size in context])) / need
        return Cost(*totals)

    def _needs_of(self, position: int) -> list[tuple[int, int]]:
        is_slice = self.methods[position] >> 8 == SLICE
        return [(below, self._sizes[position if is_slice else below]) for below in self.context(position)]
