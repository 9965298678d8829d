"""All snapshots at once: each row that any of them sees, with the run of snapshots that see it."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from heapq import merge
from itertools import chain
from stat import S_ISREG
from typing import Any, NamedTuple

from ...index.sorted_map import SortedMap
from ...index.tables import Index
from ...store.past.catalog import Snapshot
from ...store.past.versions import PAST_ALL, Past, versions
from .tally import Tally

_Rows = Iterable[tuple[tuple[Any, ...], Any]]


class Span(NamedTuple):
    key: tuple[Any, ...]
    seen_by: range  # places in the list of snapshots
    value: Any


def meet(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))


def gaps(whole: range, parts: Iterable[range]) -> Iterator[range]:
    """What the parts, which rise, leave out."""
    start = whole.start
    for part in *parts, range(whole.stop, whole.stop):
        if gap := range(start, min(part.start, whole.stop)):
            yield gap
        start = max(start, part.stop)


def chunk_records(index: Index) -> Iterator[int]:
    """The record of each chunk, live or past: once for every reference that a row holds."""
    heads = (inode.head for _, inode in chain(index.inodes.items(), index.past_inodes.items()))
    return filter(
        None, chain(heads, (row[1] for row in chain(index.chunks.items(), index.past_chunks.items())))
    )


class Timeline:
    """Its cost follows the number of rows, and not that times the number of snapshots."""

    def __init__(self, index: Index, snapshots: Sequence[Snapshot]) -> None:
        self.snapshots = snapshots
        self.always = range(len(snapshots))
        self._index = index
        self._numbers = [snapshot.number for snapshot in snapshots]
        self._has_versions = Tally()
        for number in Past(index).files():
            self._has_versions.add(number)

    def inodes(self) -> Iterator[Span]:
        live = (((number,), inode) for number, inode in self._index.inodes.items())
        return (span for span in self._spans(live, self._index.past_inodes.items()) if span.value.links)

    def inode(self, number: int) -> list[Span]:
        live = [((number,), inode)] if (inode := self._index.inodes.get(number)) else []
        past = self._index.past_inodes.items((number,), (number + 1,)) if self._has_versions[number] else ()
        return [span for span in self._spans(live, past) if span.value.links]

    def entries(self) -> Iterator[Span]:
        return self._spans(self._index.entries.items(), self._index.past_entries.items())

    def chunks(self, number: int) -> Iterator[Span]:
        """From position 1. They count only for the snapshots that have the file."""
        live = self._index.chunks.items((number, 0), (number + 1, 0))
        return self._spans(live, self._index.past_chunks.items((number,), (number + 1,)))

    def unseen(self) -> Iterator[tuple[SortedMap[Any, Any], tuple[Any, ...]]]:
        """The past rows that serve no snapshot. The caller may delete each."""
        index = self._index
        for table in index.past_chunks, index.past_inodes, index.past_entries:
            number, wanted = 0, [self.always]
            for key, after, tag, _ in versions(table):
                if table is index.past_chunks and key[0] != number:
                    number = key[0]
                    wanted = [span.seen_by for span in self.inode(number) if S_ISREG(span.value.mode)]
                seen_by = self._between(after, tag)
                if not any(meet(seen_by, each) for each in wanted):
                    yield table, (*key, tag)

    def _spans(self, live: _Rows, past: _Rows) -> Iterator[Span]:
        rows: _Rows = (((*key, PAST_ALL), value) for key, value in live)
        key, after = (), 0
        for tagged, value in merge(past, rows) if past else rows:
            if tagged[:-1] != key:
                key, after = tagged[:-1], tagged[0]
            if value and (seen_by := self._between(after, tagged[-1])):
                yield Span(key, seen_by, value)
            after = max(after, tagged[-1])

    def _between(self, after: int, last: int) -> range:
        return range(bisect_right(self._numbers, after), bisect_right(self._numbers, last))
