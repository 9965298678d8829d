"""Reading files: stored chunks with the dirty ones over them, and decoding ahead of a sequential reader."""

import errno
import os
from collections.abc import Callable, Iterator
from stat import S_ISREG

from sqcodecs.parallel import core_count

from ..errors import LostRecordError, StoreError
from ..index.rows import Inode, Record
from ..store.store import Store
from .base import refusal
from .contents import Contents
from .dirty import DirtyChunk, Overlay, compose

_AHEAD_BYTES, _MAX_AHEAD = 2 << 20, 4  # for each core; the latter in chunks
_MAX_STREAMS = 64

# The stored chunk as its content or else its id, its record, what lies over it, and the range in it.
_Part = tuple[bytes | int, Record | None, list[Overlay], int, int]
_Ahead = list[tuple[int, Record]]


class Reading:
    def __init__(self, store: Store, dirty: dict[tuple[int, int], DirtyChunk], contents: Contents) -> None:
        self.store = store
        self._dirty = dirty
        self._contents = contents
        self._streams: dict[int, tuple[int, int]] = {}  # inode: the last chunk read, the last one asked ahead

    def of(self, snapshot: Store) -> "Reading":
        """For a view of the same store."""
        return Reading(snapshot, {}, self._contents)

    def is_dirty(self, number: int, position: int) -> bool:
        """Call under the store's lock."""
        return (number, position) in self._dirty

    def read(self, number: int, offset: int, size: int) -> bytes | memoryview:
        """Fewer bytes than asked only at the end of the file."""
        pieces = self.read_pieces(number, offset, size)
        return pieces[0] if len(pieces) == 1 else b"".join(pieces)

    def read_pieces(self, number: int, offset: int, size: int) -> list[bytes | memoryview]:
        """One for each chunk, and no copy of it unless writes or a hole lie over it."""
        failed = None
        while True:
            parts, ahead = self.store.view(self._locate, number, offset, size)
            try:
                return self._assemble(parts, ahead)
            except LostRecordError:  # unless it is damage, the chunk has another record by now
                if (sources := [part[0] for part in parts]) == failed:
                    raise
                failed = sources

    def read_if_small(self, number: int, largest: int) -> bytes | memoryview | None:
        """A whole file. Most are one record that is quick to decode, and those skip the work of `read`."""
        inode, is_dirty = self.store.view(self._inode_and_state, number)
        if inode.size > largest:
            return None
        content = self._contents.if_quick(inode.head) if inode.head and not is_dirty else None
        return content if content and len(content) == inode.size else self.read(number, 0, inode.size)

    def _inode_and_state(self, number: int) -> tuple[Inode, bool]:
        return self.store.tree.inode(number), (number, 0) in self._dirty

    def small_files(
        self, first: int, most: int, largest: int, is_unwanted: Callable[[int], bool]
    ) -> Iterator[tuple[int, bytes]]:
        """Numbers and whole contents, from inode `first` on. It ends at one that would have to be waited for."""
        if_quick = self._contents.if_quick
        for number, inode in self.store.view(self._clean_files, first, 2 * most):
            if not S_ISREG(inode.mode) or inode.size > largest or is_unwanted(number):
                continue
            if (content := if_quick(inode.head) if inode.head else b"") is None:
                return
            if len(content) == inode.size:
                yield number, content
                if not (most := most - 1):
                    return

    def _clean_files(self, first: int, most: int) -> list[tuple[int, Inode]]:
        page = self.store.index.inodes.page(first, None, most)
        return [row for row in page if (row[0], 0) not in self._dirty] if self._dirty else page

    def _locate(self, number: int, offset: int, size: int) -> tuple[list[_Part], _Ahead]:
        tree, records = self.store.tree, self.store.records
        inode = tree.inode(number)
        end = min(offset + size, inode.size)
        shift = inode.chunk_shift
        parts: list[_Part] = []
        position = low = 0
        while offset < end:
            position = offset >> shift
            low = offset - (position << shift)
            high = min(low + end - offset, 1 << shift)
            record_id = tree.chunk(number, inode, position) if position else inode.head
            overlays, source = [], record_id or b""
            if dirty := self._dirty.get((number, position)):
                overlays = [layer.copy_of(low, high) for layer in dirty.layers]
                source = (
                    b"" if any(layer.covers(low, high) for layer in dirty.layers) else dirty.below or source
                )
            parts.append((source, records.get(record_id) if record_id else None, overlays, low, high))
            offset += high - low
        if not parts or inode.size <= 1 << shift:
            return parts, []
        return parts, self._follow(number, inode, position + 1 - len(parts), position, parts[0][3])

    def _assemble(self, parts: list[_Part], ahead: _Ahead) -> list[bytes | memoryview]:
        if ahead:  # in the order in which they are needed
            for source, record, *_ in parts:
                if isinstance(source, int) and record:
                    self._contents.prefetch(source, record)
            for record_id, record in ahead:
                self._contents.prefetch(record_id, record)
        pieces: list[bytes | memoryview] = []
        for source, record, overlays, low, high in parts:
            content = self._contents.get(source, record) if isinstance(source, int) else source
            if not overlays and len(content) == high and low == 0:
                pieces.append(content)
            elif not overlays and len(content) >= high:
                pieces.append(memoryview(content)[low:high])
            else:
                pieces.append(compose(memoryview(content)[low:high], overlays, high - low))
        return pieces

    def seek(self, number: int, offset: int, whence: int) -> int:
        """SEEK_DATA and SEEK_HOLE. A hole that data follows within one chunk counts as data."""
        return self.store.view(self._seek, number, offset, whence)

    def _seek(self, number: int, offset: int, whence: int) -> int:
        tree = self.store.tree
        inode = tree.inode(number)
        if not S_ISREG(inode.mode) or not 0 <= offset < inode.size:
            raise refusal(errno.ENXIO)
        if inode.held == inode.size:
            return offset if whence == os.SEEK_DATA else inode.size
        shift = inode.chunk_shift
        position = offset >> shift
        if whence == os.SEEK_HOLE:
            first = position
            while (length := self.chunk_length(number, position)) == 1 << shift:
                position += 1
                if (done := position - first) >= 256 and not done & (done - 1):  # as far again, in one go
                    self.prefetch_lengths(number, inode, position, position + done)
            return min(max(offset, (position << shift) + length), inode.size)
        if offset - (position << shift) < self.chunk_length(number, position):
            return offset
        later = [at for file, at in self._dirty if file == number and at > position]
        later += [at for at, _ in tree.next_chunks(number, inode, position + 1, 1)]
        if not later:
            raise refusal(errno.ENXIO)
        return min(later) << shift

    def prefetch_lengths(self, number: int, inode: Inode, first: int, stop: int) -> list[int]:
        """Under the store's lock, ahead of `chunk_length` for a range. Returns the positions that are stored."""
        chunks = list(self.store.tree.chunks(number, inode, first, stop))
        self.store.index.records.prefetch(record_id for _, record_id in chunks)
        return [position for position, _ in chunks]

    def chunk_length(self, number: int, position: int) -> int:
        """How much of the chunk is data. Call under the store's lock."""
        if dirty := self._dirty.get((number, position)):
            return dirty.length
        inode = self.store.tree.inode(number)
        record_id = self.store.tree.chunk(number, inode, position)
        if not record_id:
            return 0
        record = self.store.records.get(record_id)
        span = min(1 << inode.chunk_shift, inode.size - (position << inode.chunk_shift))
        return max(0, min(record.size, span) if record else span)  # a lost record is no hole

    def _follow(self, number: int, inode: Inode, first: int, position: int, low: int) -> _Ahead:
        """Note a read of the chunks from `first` to `position`. Returns those to decode ahead of it."""
        last, asked = self._streams.get(number, (-2, 0))
        # The kernel's own requests may overtake each other.
        if position == last or (position == last - 1 and (low or first < position)):
            return []
        ahead = []
        if first <= last + 1 <= position:
            cache, shift = self.store.decoder.cache, inode.chunk_shift
            cores = max(2, core_count())
            wanted = min(max(1, min(_AHEAD_BYTES * cores, cache.limit // 4) >> shift), _MAX_AHEAD * cores)
            stop = min(position + wanted, (inode.size - 1) >> shift) + 1
            ahead = self._records(number, inode, range(max(asked, position) + 1, stop))
            asked = stop - 1
            # A stream would push everything else out of the cache. What others share or lean on stays.
            for record_id, record in self._records(number, inode, range(max(0, last - 1), position - 1)):
                if record.references == 1:
                    cache.discard(record_id)
        else:
            asked = position
        if len(self._streams) >= _MAX_STREAMS and number not in self._streams:
            del self._streams[next(iter(self._streams))]
        self._streams[number] = position, asked
        return ahead

    def _records(self, number: int, inode: Inode, positions: range) -> _Ahead:
        try:
            ids = [self.store.tree.chunk(number, inode, position) for position in positions]
            return [(record_id, record) for record_id in ids if (record := self.store.records.get(record_id))]
        except (OSError, StoreError):  # the reader will hear of it if it gets there
            return []
