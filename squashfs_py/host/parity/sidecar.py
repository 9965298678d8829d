"""Making the parity of some bytes, and using it to find and rebuild their bad sectors."""

import errno
import struct
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

from ..backend import is_bad_medium
from ..objects import Ranges
from . import code
from .shape import HEADER_SIZE, SECTOR, Shape, pack_header, unpack_header

Read = Callable[[int, int], bytes]  # from an offset and a length

MAX_HEALED = 128 << 20  # of one file. It is held in memory, and a sparse sidecar can claim any amount.

_STEP = 256  # sectors in one read
_BATCH = 256  # data shards that are encoded at a time, or else one stripe


class Damage(NamedTuple):
    """By the numbers of the sectors."""

    size: int  # that the file should have, at least
    healed: dict[int, bytes]
    lost: frozenset[int]

    @property
    def pieces(self) -> dict[int, bytes]:
        """What was healed, by offset."""
        return {sector * SECTOR: data for sector, data in self.healed.items()}


def parity_of(read: Read, size: int, percent: int) -> list[bytes]:
    """The sidecar for the first `size` bytes, in parts. Equal bytes give equal sidecars."""
    shape = Shape.of(size, percent)

    def exactly(start: int, length: int) -> bytes:
        wanted = max(0, min(length, size - start))
        data = read(start, wanted) if wanted else b""
        if len(data) != wanted:
            raise OSError(errno.EIO, "it was cut short while its parity was being made")
        return data

    checksums: list[int] = []
    for start in range(0, size, _STEP * SECTOR):
        checksums += _checksums(exactly(start, _STEP * SECTOR))
    # Neighbouring stripes lie side by side, and the code works byte by byte. So they can go as one wide stripe.
    rows: list[list[bytes]] = [[] for _ in range(shape.parity)]
    step = max(1, 2 * _BATCH // shape.data)
    for first in range(0, shape.stripes, step):
        width = min(step, shape.stripes - first) * shape.width
        starts = ((row * shape.stripes + first) * SECTOR for row in range(shape.data))
        joined = b"".join([exactly(start, width).ljust(width, b"\0") for start in starts])
        for parts, shard in zip(rows, code.encode(joined, shape.data, shape.parity), strict=True):
            parts.append(shard)
    parity = [part for parts in rows for part in parts]
    for part in parity:
        checksums += _checksums(part)
    table = struct.pack(f"<{len(checksums)}I", *checksums)
    header, last = pack_header(shape, table), parity.pop()
    cut = len(last) - shape.lead
    return [header + table + last[cut:], *parity, last[:cut] + table + header]


class Sidecar:
    """Header and checksums are there twice, at its two ends. Each shard of parity has a checksum too."""

    def __init__(self, source: Ranges, header: bytes, shape: Shape, checksum: int) -> None:
        self.shape = shape
        self._source = source
        self.header = header
        self._checksum = checksum

    @classmethod
    def of(cls, source: Ranges) -> "Sidecar | None":
        """None if neither header is left."""
        for offset in 0, max(0, source.size - HEADER_SIZE):
            header = _unless_bad(source.read, offset, HEADER_SIZE)
            # One too short for its own table is of no use, and could claim any amount of work.
            if (found := unpack_header(header)) and source.size >= HEADER_SIZE + found[0].table_size:
                return cls(source, header, *found)
        return None

    def is_sound(self) -> bool:
        """In itself."""
        shape = self.shape
        ends = (
            _unless_bad(self._source.read, at, HEADER_SIZE) for at in (0, shape.sidecar_size - HEADER_SIZE)
        )
        return (
            self._source.size == shape.sidecar_size
            and all(header == self.header for header in ends)
            and all(zlib.crc32(table) == self._checksum for table in self._copies)
            and all(self._parity_shard(number) for number in range(shape.parity_sectors))
        )

    def bad_sectors(self, read: Read, start: int = 0, stop: int | None = None) -> list[int]:
        """Of those that hold the bytes from `start` to `stop`."""
        stop = self.shape.size if stop is None else min(stop, self.shape.size)
        sectors = range(start // SECTOR, -(-stop // SECTOR) if start < stop else 0)
        return [sector for sector, data in self._sectors(read, sectors) if not self._matches(sector, data)]

    def damage(self, read: Read) -> Damage:
        """Reads all of the file. Nothing counts as healed unless it matches its checksum."""
        shape, bad = self.shape, self.bad_sectors(read)
        missing: dict[int, list[int]] = {}
        for sector in bad if len(bad) * SECTOR <= MAX_HEALED else ():
            missing.setdefault(sector % shape.stripes, []).append(sector // shape.stripes)
        # Solving for the missing shards is the slow part. A run of bad sectors needs it only a few times.
        alike: dict[tuple[tuple[int, ...], tuple[int, ...]], list[int]] = {}
        for stripe, rows in missing.items():
            if len(rows) <= shape.parity:
                sound = [
                    row for row in range(shape.parity) if self._parity_shard(row * shape.stripes + stripe)
                ]
                if len(rows) <= len(sound):
                    alike.setdefault((tuple(rows), tuple(sound[: len(rows)])), []).append(stripe)
        healed: dict[int, bytes] = {}
        step = max(1, 4 * _BATCH // shape.data)
        for (lacking, spare), stripes in alike.items():
            for at in range(0, len(stripes), step):
                healed.update(self._rebuild(read, stripes[at : at + step], lacking, spare))
        has_table = any(zlib.crc32(table) == self._checksum for table in self._copies)
        # Without a whole table, the fault may lie with a sector's checksum.
        return Damage(shape.size, healed, frozenset(bad if has_table else ()).difference(healed))

    def _rebuild(
        self, read: Read, stripes: Sequence[int], lacking: Sequence[int], spare: Iterable[int]
    ) -> Iterator[tuple[int, bytes]]:
        shape, width = self.shape, self.shape.width

        def wide(shard_at: Callable[[int], bytes], row: int) -> bytes:
            return b"".join([shard_at(row * shape.stripes + each).ljust(width, b"\0") for each in stripes])

        def data_shard(sector: int) -> bytes:
            return _unless_bad(read, sector * SECTOR, shape.length_of(sector))

        shards = {row: wide(data_shard, row) for row in range(shape.data) if row not in lacking}
        shards |= {shape.data + row: wide(self._parity_shard, row) for row in spare}
        joined = code.decode(shards, shape.data, shape.parity)
        for row in lacking:
            for place, stripe in enumerate(stripes):
                sector, start = row * shape.stripes + stripe, (row * len(stripes) + place) * width
                if self._matches(sector, data := joined[start : start + shape.length_of(sector)]):
                    yield sector, data

    def _sectors(self, read: Read, sectors: range) -> Iterator[tuple[int, bytes]]:
        """One that the disk refuses is empty."""
        for first in sectors[::_STEP]:
            some = range(first, min(first + _STEP, sectors.stop))
            data = _attempt(read, first * SECTOR, min(some.stop * SECTOR, self.shape.size) - first * SECTOR)
            for sector in some:
                if data is None:
                    yield sector, _unless_bad(read, sector * SECTOR, self.shape.length_of(sector))
                else:
                    start = (sector - first) * SECTOR
                    yield sector, data[start : start + SECTOR]

    def _parity_shard(self, number: int) -> bytes:
        """Empty unless it is sound."""
        shape, read = self.shape, self._source.read
        start = HEADER_SIZE + shape.table_size
        lead = shape.lead if number == shape.parity_sectors - 1 else 0
        shard = _unless_bad(read, start + shape.lead + number * shape.width, shape.width - lead)
        shard += _unless_bad(read, start, lead)
        return shard if self._matches(shape.sectors + number, shard) else b""

    def _matches(self, entry: int, data: bytes) -> bool:
        checksum, at = zlib.crc32(data).to_bytes(4, "little"), 4 * entry
        return bool(data) and any(table.startswith(checksum, at) for table in self._copies)

    @cached_property
    def _copies(self) -> list[bytes]:
        """Of the table."""
        size, copies = self.shape.table_size, []
        for start in HEADER_SIZE, self.shape.sidecar_size - HEADER_SIZE - size:
            table = _unless_bad(self._source.read, start, size)
            if not table:  # the rest of it still counts
                cuts = [start, *range(start - start % SECTOR + SECTOR, start + size, SECTOR), start + size]
                table = b"".join(
                    _unless_bad(self._source.read, at, end - at).ljust(end - at, b"\0")
                    for at, end in pairwise(cuts)
                )
            copies.append(table)
        return copies


def _checksums(data: bytes) -> list[int]:
    view = memoryview(data)
    return [zlib.crc32(view[start : start + SECTOR]) for start in range(0, len(data), SECTOR)]


def _unless_bad(read: Read, offset: int, length: int) -> bytes:
    return (_attempt(read, offset, length) if length else None) or b""


def _attempt(read: Read, offset: int, length: int) -> bytes | None:
    """None if the disk refuses twice: one failure may pass."""
    for _ in range(2):
        try:
            return read(offset, length)
        except OSError as error:
            if not is_bad_medium(error):
                raise
    return None
