"""Changing what files hold: write, truncate, holes, and copies that share chunks."""

import errno
from stat import S_ISDIR, S_ISREG
from time import time_ns

from sqcodecs.policy import Policy

from ..index.rows import MAX_FILE_SIZE, Inode
from ..store.format.policy_ids import DEFAULT, DRAFT
from ..store.ingest.reencode import mark_unsettled
from ..store.writable import WritableStore
from .admission import Admission
from .base import policy_for, refusal
from .reading import Reading
from .writeback import Writeback

KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE = 1, 2, 16  # fallocate's modes
_RECORD_OVERHEAD = 256
_LARGE_PIECE = 64 << 10
_MAX_SHARED = 64  # chunks for one call; copy_file_range may stop short


class Writing:
    def __init__(
        self,
        store: WritableStore,
        policy: Policy,
        writeback: Writeback,
        reading: Reading,
        admission: Admission,
    ) -> None:
        self.last_write = 0  # in nanoseconds
        self._store = store
        self._tree = store.tree
        self._policy = policy
        self._writeback = writeback
        self._reading = reading
        self._admission = admission

    def write(self, number: int, offset: int | None, data: bytes, *, touch: bool = True) -> None:
        """All of `data` or none. An offset of None appends. `touch` sets the times."""
        if not data:
            return
        self._admission.charge(len(data) + _RECORD_OVERHEAD)
        self._load_edges(number, offset, len(data))
        with self._store.lock:
            self._writeback.wait_for_room()
            inode = self._tree.inode(number)
            offset = inode.size if offset is None else offset
            if offset + len(data) > MAX_FILE_SIZE:
                raise refusal(errno.EFBIG)
            held = inode.held + self._patch(number, inode, offset, data)
            now = self.last_write = time_ns()
            mode, uid, gid, links, size, atime, mtime, ctime = inode[:8]
            if touch:
                mtime = ctime = now
            size = max(size, offset + len(data))
            self._tree.put(number, Inode(mode, uid, gid, links, size, atime, mtime, ctime, held, *inode[9:]))

    def prepare_truncate(self, number: int, size: int) -> None:
        """The part of `truncate` that may wait or refuse. Call without the store's lock."""
        if size > MAX_FILE_SIZE:
            raise refusal(errno.EFBIG)
        if size:
            self._load_edges(number, size, 0)

    def truncate(self, number: int, size: int) -> None:
        """Call under the store's lock, first in the call: it may wait. Leaves the times alone."""
        inode = self._tree.inode(number)
        if not S_ISREG(inode.mode):
            raise refusal(errno.EISDIR if S_ISDIR(inode.mode) else errno.EINVAL)
        shift = inode.chunk_shift
        position, length = size >> shift, size & ((1 << shift) - 1)
        if length:
            self._writeback.wait_for_room()
        held = self._tree.inode(number).held - self._drop(number, position + bool(length), MAX_FILE_SIZE)
        if length and length < (stored := self._reading.chunk_length(number, position)):
            self._writeback.shorten(number, position, stored, length)
            held -= stored - length
        self._tree.put(number, self._tree.inode(number)._replace(size=size, held=max(0, min(held, size))))

    def allocate(self, number: int, mode: int, offset: int, length: int) -> None:
        """fallocate. Compressed data has no size to set aside, so allocating only checks for room and extends."""
        if mode not in (0, KEEP_SIZE, PUNCH_HOLE | KEEP_SIZE, ZERO_RANGE, ZERO_RANGE | KEEP_SIZE):
            raise refusal(errno.EOPNOTSUPP)
        end = offset + length
        if end > MAX_FILE_SIZE and not mode & PUNCH_HOLE:
            raise refusal(errno.EFBIG)
        if mode & (PUNCH_HOLE | ZERO_RANGE):
            self._load_edges(number, offset, length)
        else:
            self._admission.charge(length)
        with self._store.lock:
            self._writeback.wait_for_room()
            freed = self._punch(number, offset, end) if mode & (PUNCH_HOLE | ZERO_RANGE) else 0
            inode = self._tree.inode(number)
            size = inode.size if mode & KEEP_SIZE else max(inode.size, end)
            now = time_ns()
            self._tree.put(
                number, inode._replace(size=size, held=max(0, inode.held - freed), mtime=now, ctime=now)
            )

    def copy(self, source: int, source_offset: int, target: int, target_offset: int, length: int) -> int:
        """copy_file_range: whole chunks are shared, the rest is copied. Returns how much was done."""
        self._admission.charge(_RECORD_OVERHEAD)
        length = self._verify(source, source_offset, length)
        with self._store.lock:
            self._writeback.wait_for_room()
            inode = self._tree.inode(source)
            length = min(length, inode.size - source_offset)
            if length <= 0:
                return 0
            if target_offset + length > MAX_FILE_SIZE:
                raise refusal(errno.EFBIG)
            if shared := self._share(source, source_offset, target, target_offset, length):
                return shared
        span = 1 << inode.chunk_shift
        data = bytes(self._reading.read(source, source_offset, min(length, span - source_offset % span)))
        self.write(target, target_offset, data)
        return len(data)

    def forget(self, number: int) -> None:
        """Drop the unsaved writes of a file that is gone. Call under the store's lock."""
        for position in list(self._writeback.files.get(number, ())):
            self._writeback.discard(number, position)
        self._writeback.lost.discard(number)

    def _patch(self, number: int, inode: Inode, offset: int, data: bytes) -> int:
        """Returns by how much the file's data grew."""
        shift = inode.chunk_shift
        growth = done = 0
        while done < len(data):
            position = (offset + done) >> shift
            low = offset + done - (position << shift)
            part = data[done : done + (1 << shift) - low]
            stored = self._reading.chunk_length(number, position) if position << shift < inode.size else 0
            growth += self._writeback.write(number, position, stored, low, part)
            done += len(part)
        return growth

    def _load_edges(self, number: int, offset: int | None, length: int) -> None:
        """Decode now the stored chunks that a change covers in part.

        The caller then hears of any damage at once, and no commit has to wait for a slow decoder.
        """
        needed = []
        with self._store.lock:
            inode = self._tree.inode(number)
            if not inode.held:
                return
            offset = inode.size if offset is None else offset
            end, shift = offset + length, inode.chunk_shift
            for position in {offset >> shift, max(offset, end - 1) >> shift}:
                start = position << shift
                if (number, position) in self._writeback.chunks or start >= end:
                    continue
                record = self._store.records.get(self._tree.chunk(number, inode, position))
                if record is None or (offset <= start and end >= start + record.size):
                    continue
                # A file that is being rewritten in large pieces will soon cover the rest, and so heals damage.
                if offset > start or length < _LARGE_PIECE or record.policy_id > DEFAULT:
                    needed.append(start)
        for start in needed:
            self._reading.read(number, start, 1)  # leaves the chunk in the cache

    def _verify(self, number: int, offset: int, length: int) -> int:
        """Read the chunks that a copy is about to share, or it would hand damage on. Returns how far it got."""
        with self._store.lock:
            inode = self._tree.inode(number)
        span = 1 << inode.chunk_shift
        length = min(length, inode.size - offset, span if offset % span else _MAX_SHARED * span)
        for start in range(offset, offset + length, span):
            self._reading.read(number, start, 1)
        return length

    def _drop(self, number: int, first: int, stop: int) -> int:
        """Make holes of the chunks in a range of positions. Returns the data that they held."""
        positions = {at for at in self._writeback.files.get(number, ()) if first <= at < stop}
        for position, _ in self._tree.chunks(number, self._tree.inode(number), first):
            if position >= stop:
                break
            positions.add(position)
        freed = 0
        for position in positions:
            freed += self._reading.chunk_length(number, position)
            self._writeback.discard(number, position)
            self._tree.set_chunk(number, position, 0)
        return freed

    def _punch(self, number: int, offset: int, end: int) -> int:
        shift = self._tree.inode(number).chunk_shift
        freed = self._drop(number, -(-offset >> shift), end >> shift)
        for position in {offset >> shift, end >> shift}:
            stored = self._reading.chunk_length(number, position)
            low, high = max(0, offset - (position << shift)), min(stored, end - (position << shift))
            if low >= high:
                continue
            if high < stored:
                self._writeback.write(number, position, stored, low, bytes(high - low))
            elif low:
                self._writeback.shorten(number, position, stored, low)
                freed += stored - low
            else:
                freed += self._drop(number, position, position + 1)
        return freed

    def _share(self, source: int, source_offset: int, target: int, target_offset: int, length: int) -> int:
        tree, records = self._tree, self._store.records
        origin, inode = tree.inode(source), tree.inode(target)
        shift = origin.chunk_shift
        if inode.size == 0 and not inode.policy:
            inode = inode._replace(chunk_shift=shift)
            tree.put(target, inode)
        if inode.chunk_shift != shift or (source_offset | target_offset) & ((1 << shift) - 1):
            return 0
        policy = policy_for(inode, self._policy)
        done = growth = 0
        while done < length:
            step = min(1 << shift, length - done)
            position, place = (source_offset + done) >> shift, (target_offset + done) >> shift
            ends_both = (
                source_offset + done + step == origin.size and target_offset + done + step >= inode.size
            )
            if (step < 1 << shift and not ends_both) or (source, position) in self._writeback.chunks:
                break
            record_id = tree.chunk(source, origin, position)
            record = records.get(record_id)
            if record_id and not record:
                break  # lost to damage: reading it says so
            if record:
                records.acquire(record_id)
                if record.policy_id == DRAFT or inode.policy or policy.codec:
                    mark_unsettled(self._store, target, policy)
            growth += (record.size if record else 0) - self._reading.chunk_length(target, place)
            self._writeback.discard(target, place)
            # The size first: a chunk past the end of its file is never looked for.
            inode = tree.inode(target)
            tree.put(target, inode := inode._replace(size=max(inode.size, target_offset + done + step)))
            tree.set_chunk(target, place, record_id)
            done += step
        if done:
            inode, now = tree.inode(target), time_ns()
            tree.put(target, inode._replace(held=inode.held + growth, mtime=now, ctime=now))
        return done
