"""Changing what files hold: write, truncate, holes, and copies that share chunks."""

import errno
from contextlib import suppress
from functools import partial
from stat import S_ISDIR, S_ISREG
from time import time_ns
from typing import NamedTuple

from sqcodecs.policy import Policy

from ..errors import DamagedError
from ..index.rows import MAX_FILE_SIZE, Inode, as_inode
from ..store.format.policy_ids import DRAFT, is_slow
from ..store.ingest.settling import due_under
from ..store.transaction import Transaction
from ..store.writable import WritableStore
from .admission import Admission
from .base import policy_for, refusal
from .contents import Contents
from .reading import Reading
from .writeback import Stored, Writeback
from .writers import Writers

KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE = 1, 2, 16  # fallocate's modes
_RECORD_OVERHEAD = 256
_LARGE_PIECE = 64 << 10
_MAX_SHARED = 64  # chunks for one call; copy_file_range may stop short
_HOLE = Stored(0)


class _Copy(NamedTuple):
    reading: Reading  # of the source
    source: int
    source_offset: int
    target: int
    target_offset: int
    length: int


class Writing:
    """Each change is one transaction. Dirty chunks are touched only once nothing in it can fail."""

    def __init__(
        self,
        store: WritableStore,
        policy: Policy,
        writeback: Writeback,
        reading: Reading,
        contents: Contents,
        admission: Admission,
        writers: Writers,
    ) -> None:
        self._store = store
        self._tree = store.tree
        self._policy = policy
        self._writeback = writeback
        self._reading = reading
        self._contents = contents
        self._admission = admission
        self._writers = writers

    def write(self, number: int, offset: int | None, data: bytes, *, touch: bool = True) -> None:
        """All of `data` or none. An offset of None appends. `touch` sets the times."""
        if data:
            self._admission.charge(len(data) + _RECORD_OVERHEAD)
            self._store.change(self._write, number, offset, data, touch)

    def truncate(self, transaction: Transaction, number: int, size: int) -> Inode:
        """Returns the inode as the caller must set it."""
        if size > MAX_FILE_SIZE:
            raise refusal(errno.EFBIG)
        inode = self._tree.inode(number)
        if not S_ISREG(inode.mode):
            raise refusal(errno.EISDIR if S_ISDIR(inode.mode) else errno.EINVAL)
        shift = inode.chunk_shift
        position, length = size >> shift, size & ((1 << shift) - 1)
        held = inode.held
        if length and length < self._reading.chunk_length(number, position):
            held -= self._shorten(transaction, number, position, length)
        held -= self._drop(transaction, number, position + bool(length), MAX_FILE_SIZE)
        return inode._replace(size=size, held=max(0, min(held, size)))

    def allocate(self, number: int, mode: int, offset: int, length: int) -> None:
        """fallocate. Compressed data has no size to set aside, so allocating only checks for room and extends."""
        if mode not in (0, KEEP_SIZE, PUNCH_HOLE | KEEP_SIZE, ZERO_RANGE, ZERO_RANGE | KEEP_SIZE):
            raise refusal(errno.EOPNOTSUPP)
        end = offset + length
        if end > MAX_FILE_SIZE and not mode & PUNCH_HOLE:
            raise refusal(errno.EFBIG)
        if mode & (PUNCH_HOLE | ZERO_RANGE):
            self._store.require_healthy()
        else:
            self._admission.charge(length)

        def change(transaction: Transaction) -> None:
            inode = self._tree.inode(number)
            freed = self._punch(transaction, number, offset, end) if mode & (PUNCH_HOLE | ZERO_RANGE) else 0
            size = inode.size if mode & KEEP_SIZE else max(inode.size, end)
            now = time_ns()
            inode = inode._replace(size=size, held=max(0, inode.held - freed), mtime=now, ctime=now)
            transaction.set_attributes(number, inode)

        self._store.change(change)

    def copy(
        self,
        source: int,
        source_offset: int,
        target: int,
        target_offset: int,
        length: int,
        reading: Reading | None = None,
    ) -> int:
        """copy_file_range: whole chunks are shared, the rest is copied. Returns how much was done.

        `reading` is that of the source, if it lies in a snapshot.
        """
        reading = reading or self._reading
        self._admission.charge(_RECORD_OVERHEAD)
        inode = self._store.view(reading.store.tree.inode, source)
        span = 1 << inode.chunk_shift
        length = min(length, inode.size - source_offset, span if source_offset % span else _MAX_SHARED * span)
        if length <= 0:
            return 0
        if target_offset + length > MAX_FILE_SIZE:
            raise refusal(errno.EFBIG)
        wanted = _Copy(reading, source, source_offset, target, target_offset, length)
        length_to_share = sum(step for _, step in self._store.view(self._shareable, wanted))
        for start in range(source_offset, source_offset + length_to_share, span):
            reading.read(source, start, 1)  # or sharing would hand damage on
        if shared := self._store.change(self._share, wanted._replace(length=length_to_share)):
            return shared
        data = bytes(reading.read(source, source_offset, min(length, span - source_offset % span)))
        self.write(target, target_offset, data)
        return len(data)

    def forget(self, transaction: Transaction, number: int) -> None:
        """Drop the unsaved writes of a file that is going, which may take several transactions."""
        if positions := list(self._writeback.files.get(number, ())):
            inode = self._tree.inode(number)
            freed = self._make_holes(transaction, number, positions)
            transaction.set_attributes(number, inode._replace(held=max(0, inode.held - freed)))
        transaction.afterwards(partial(self._writers.forget, number))
        transaction.afterwards(partial(self._writeback.heat.forget, number))

    def _write(
        self, transaction: Transaction, number: int, offset: int | None, data: bytes, touch: bool
    ) -> None:
        writeback = self._writeback
        writeback.require_room()
        inode = self._tree.inode(number)
        size, atime, mtime, ctime, held = inode[4:9]
        offset = size if offset is None else offset
        if offset + len(data) > MAX_FILE_SIZE:
            raise refusal(errno.EFBIG)
        shift = inode.chunk_shift
        writes = []
        done = 0
        while done < len(data):
            position = (offset + done) >> shift
            low = offset + done - (position << shift)
            part = data[done : done + (1 << shift) - low]
            high = low + len(part)
            stored = (
                self._stored(number, position, low, high, len(data)) if position << shift < size else _HOLE
            )
            held += max(0, high - stored.length)
            writes.append((number, position, stored, low, part))
            done += len(part)
        if touch:
            mtime = ctime = time_ns()
        size = max(size, offset + len(data))
        transaction.set_attributes(
            number, as_inode((*inode[:4], size, atime, mtime, ctime, held, *inode[9:]))
        )
        for write in writes:
            writeback.write(*write)

    def _stored(self, number: int, position: int, low: int, high: int, piece: int = 0) -> Stored:
        """The chunk that is about to be changed from `low` to `high`. If some of it stays, it is read now.

        The caller then hears at once of damage or a bad sector, and no commit has to wait for a slow decoder.
        """
        if dirty := self._writeback.chunks.get((number, position)):
            return Stored(dirty.length)
        store = self._store
        length = self._reading.chunk_length(number, position)
        record_id = self._tree.chunk(number, self._tree.inode(number), position)
        record = store.records.get(record_id)
        if (
            record is None
            or (low == 0 and high >= record.size)
            or self._writeback.patching.is_sound(record_id)
        ):
            return Stored(length)
        slow = is_slow(record.policy_id)
        content = store.decoder.cache.get(record_id)
        if content is None and low == 0 and piece >= _LARGE_PIECE and not slow:
            # A file that is being rewritten in large pieces will soon cover the rest, and so heals damage.
            store.lock.fetch(("readable", record_id), partial(self._require_readable, record_id))
        elif content is None:
            content = store.lock.fetch(("content", record_id), partial(self._contents.get, record_id, record))
        return Stored(length, content if content and slow else b"")

    def _require_readable(self, record_id: int) -> None:
        with suppress(DamagedError):
            self._store.decoder.fetch(record_id)

    def _shorten(self, transaction: Transaction, number: int, position: int, length: int) -> int:
        """Returns the data that it cuts off."""
        self._writeback.require_room()
        stored = self._stored(number, position, length, MAX_FILE_SIZE)
        transaction.afterwards(partial(self._writeback.shorten, number, position, stored, length))
        return stored.length - length

    def _drop(self, transaction: Transaction, number: int, first: int, stop: int) -> int:
        """Make holes of the chunks in a range of positions. Returns the data that they held."""
        positions = {at for at in self._writeback.files.get(number, ()) if first <= at < stop}
        positions.update(self._reading.prefetch_lengths(number, self._tree.inode(number), first, stop))
        return self._make_holes(transaction, number, sorted(positions)) if positions else 0

    def _make_holes(self, transaction: Transaction, number: int, positions: list[int]) -> int:
        freed = sum([self._reading.chunk_length(number, position) for position in positions])
        transaction.drop_chunks(number, positions)
        for position in self._writeback.files.get(number, set()).intersection(positions):
            transaction.afterwards(partial(self._writeback.discard, number, position))
        return freed

    def _punch(self, transaction: Transaction, number: int, offset: int, end: int) -> int:
        shift = self._tree.inode(number).chunk_shift
        first, stop = -(-offset >> shift), end >> shift
        freed = 0
        for position in {offset >> shift, end >> shift}:
            length = self._reading.chunk_length(number, position)
            low, high = max(0, offset - (position << shift)), min(length, end - (position << shift))
            if low >= high or first <= position < stop:
                continue
            if high < length:
                self._writeback.require_room()
                stored = self._stored(number, position, low, high)
                transaction.afterwards(
                    partial(self._writeback.write, number, position, stored, low, bytes(high - low))
                )
            elif low:
                freed += self._shorten(transaction, number, position, low)
            else:
                freed += self._make_holes(transaction, number, [position])
        return freed + (self._drop(transaction, number, first, stop) if first < stop else 0)

    def _shareable(self, copy: _Copy) -> list[tuple[int, int]]:
        """The record and the length of each chunk, up to the first that must be copied."""
        reading, source, source_offset, target, target_offset, length = copy
        origin, inode = reading.store.tree.inode(source), self._tree.inode(target)
        shift, end = origin.chunk_shift, min(source_offset + length, origin.size)
        if _shift_of_copy(origin, inode) != shift or (source_offset | target_offset) & ((1 << shift) - 1):
            return []
        ends_both = end == origin.size and target_offset + end - source_offset >= inode.size
        chunks = []
        for start in range(source_offset, end, 1 << shift):
            step = min(1 << shift, end - start)
            if (step < 1 << shift and not ends_both) or reading.is_dirty(source, start >> shift):
                break
            record_id = reading.store.tree.chunk(source, origin, start >> shift)
            if record_id and not self._store.records.get(record_id):
                break  # lost to damage: reading it says so
            chunks.append((record_id, step))
        return chunks

    def _share(self, transaction: Transaction, copy: _Copy) -> int:
        target, inode = copy.target, self._tree.inode(copy.target)
        shift = _shift_of_copy(copy.reading.store.tree.inode(copy.source), inode)
        if shift != inode.chunk_shift:
            inode = transaction.set_attributes(target, inode._replace(chunk_shift=shift))
        policy = policy_for(inode, self._policy)
        done = growth = 0
        for place, (record_id, step) in enumerate(self._shareable(copy), copy.target_offset >> shift):
            record = self._store.records.get(record_id)
            if record and (record.policy_id == DRAFT or inode.policy or policy.codec):
                transaction.set_due(target, due_under(policy))
            growth += (record.size if record else 0) - self._reading.chunk_length(target, place)
            transaction.set_chunk(target, place, record_id)
            transaction.afterwards(partial(self._writeback.discard, target, place))
            done += step
        if done:
            size, now = max(inode.size, copy.target_offset + done), time_ns()
            transaction.set_attributes(
                target, inode._replace(size=size, held=inode.held + growth, mtime=now, ctime=now)
            )
        return done


def _shift_of_copy(source: Inode, target: Inode) -> int:
    """An empty file takes its source's size of chunk, unless it has a policy of its own."""
    return target.chunk_shift if target.size or target.policy else source.chunk_shift
