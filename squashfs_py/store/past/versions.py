"""Reading past rows: the versions of a file, and who sees each."""

from collections.abc import Iterator
from itertools import groupby
from stat import S_IFREG
from typing import Any, NamedTuple

from ...index.rows import MAX_NUMBER, Inode
from ...index.sorted_map import SortedMap
from ...index.tables import Index
from .catalog import Catalog

PAST_ALL = MAX_NUMBER + 1  # above every tag
ABSENT = Inode(S_IFREG, 0, 0, 0, 0, 0, 0, 0)  # as 0 is in the other two tables


class Version(NamedTuple):
    """A past row. The snapshots with after < number <= tag see it."""

    key: tuple[Any, ...]  # without the tag
    after: int
    tag: int
    value: Any


def versions(
    table: SortedMap[Any, Any], start: tuple[Any, ...] | None = None, stop: tuple[Any, ...] | None = None
) -> Iterator[Version]:
    """Of a past table. `start` must not lie amid the versions of one key."""
    key, after = None, 0
    for tagged, value in table.items(start, stop):
        if tagged[:-1] != key:
            key, after = tagged[:-1], tagged[0]
        yield Version(tagged[:-1], after, tagged[-1], value)
        after = max(after, tagged[-1])


def seen(table: SortedMap[Any, Any], key: tuple[Any, ...], snapshot: int) -> Any:
    """The value of the past row that a snapshot sees; None if it sees the live one. Call under the store's lock."""
    rows = table.page((*key, snapshot), (*key, PAST_ALL), 1)
    return rows[0][1] if rows else None


class Past:
    """A file is an inode number with all its versions. The iterators take the store's lock themselves."""

    def __init__(self, index: Index) -> None:
        self._index = index

    def has_versions(self, number: int) -> bool:
        """Call under the store's lock."""
        return bool(self._index.past_inodes.page((number,), (number + 1,), 1))

    def latest(self, number: int) -> Inode | None:
        """The live inode, or else the last that a snapshot had. Call under the store's lock."""
        if inode := self._index.inodes.get(number):
            return inode
        named = [version.value for version in self.inodes(number) if version.value.links]
        return named[-1] if named else None

    def is_seen_by(self, snapshot: int, number: int) -> bool:
        """Of a file that is older than the snapshot. Call this and the next under the store's lock."""
        inode = seen(self._index.past_inodes, (number,), snapshot) or self._index.inodes.get(number)
        return bool(inode and inode.links)

    def last_to_see(self, number: int, catalog: Catalog) -> int:
        """The newest snapshot that has a file, or 0. One that is deleted but open is only in older ones."""
        newest = catalog.last_before(PAST_ALL)
        if number > newest:
            return 0
        if self.is_seen_by(newest, number):
            return newest
        for _, after, tag, inode in reversed(list(self.inodes(number))):
            if inode.links and (viewers := catalog.between(after, tag)):
                return viewers[-1].number
        return 0

    def files(self) -> Iterator[int]:
        """The inodes that have versions, whether or not they still live."""
        return (number for number, _ in groupby(key[0] for key, _ in self._index.past_inodes.items()))

    def inodes(self, number: int) -> Iterator[Version]:
        return versions(self._index.past_inodes, (number,), (number + 1,))

    def chunks(self, number: int) -> Iterator[tuple[int, int]]:
        """The positions and records that a file's past rows hold, each pair once."""
        heads = dict.fromkeys(version.value.head for version in self.inodes(number))
        yield from ((0, head) for head in heads if head)
        rows = self._index.past_chunks.items((number,), (number + 1,)) if heads else ()
        for position, group in groupby(rows, lambda row: row[0][1]):
            yield from ((position, each) for each in dict.fromkeys(record for _, record in group) if each)

    def chunks_by_version(self, number: int) -> list[tuple[int, int]]:
        """The same pairs, so that the chunks of a version that was replaced whole follow each other."""
        tags = {(0, version.value.head): version.tag for version in self.inodes(number)}
        if tags:
            rows = self._index.past_chunks.items((number,), (number + 1,))
            tags.update(((position, record), tag) for (_, position, tag), record in rows)
        return sorted((chunk for chunk in tags if chunk[1]), key=lambda chunk: (tags[chunk], chunk))
