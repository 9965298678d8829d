"""Reading files: stored chunks with the dirty ones over them, and decoding ahead of a sequential reader."""

import errno
import os
from concurrent.futures import Executor
from contextlib import suppress
from stat import S_ISREG

from ..errors import StoreError
from ..index.rows import Inode
from ..store.decoder import Recipe
from ..store.store import Store
from .base import Patience, refusal
from .dirty import DirtyChunk, Overlay, compose

QUICK_EFFORT = 3 << 19  # about a millisecond: less than it costs other callers if we hand the work over
_LARGE = 1 << 19
_AHEAD_BYTES = 4 << 20
_MAX_AHEAD = 8  # chunks
_MAX_STREAMS = 64


class Reading:
    def __init__(
        self, store: Store, dirty: dict[tuple[int, int], DirtyChunk], pool: Executor, patience: Patience
    ) -> None:
        self._store = store
        self._dirty = dirty
        self._pool = pool
        self._patience = patience
        self._streams: dict[int, tuple[int, int]] = {}  # inode: the last chunk read, the last one asked ahead

    def read(self, number: int, offset: int, size: int) -> bytes | memoryview:
        """Fewer bytes than asked only at the end of the file."""
        store = self._store
        parts: list[tuple[bytes | Recipe, list[Overlay], int, int]] = []
        with store.lock:
            inode = store.tree.inode(number)
            end = min(offset + size, inode.size)
            shift = inode.chunk_shift
            while offset < end:
                position = offset >> shift
                low = offset - (position << shift)
                high = min(low + end - offset, 1 << shift)
                record_id = store.tree.chunk(number, inode, position) if position else inode.head
                if inode.size > 1 << shift:
                    self._read_ahead(number, inode, position, low)
                overlays = []
                if dirty := self._dirty.get((number, position)):
                    overlays = [layer.copy_of(low, high) for layer in dirty.layers]
                    if any(layer.covers(low, high) for layer in dirty.layers):
                        record_id = 0
                parts.append((self._fetch(record_id, inode.size) if record_id else b"", overlays, low, high))
                offset += high - low
        pieces: list[bytes | memoryview] = []
        for source, overlays, low, high in parts:
            content = store.decoder.finish(source)
            if not overlays and len(content) == high and low == 0:
                pieces.append(content)
            elif not overlays and len(content) >= high:
                pieces.append(memoryview(content)[low:high])
            else:
                pieces.append(compose(memoryview(content)[low:high], overlays, high - low))
        return pieces[0] if len(pieces) == 1 else b"".join(pieces)

    def seek(self, number: int, offset: int, whence: int) -> int:
        """SEEK_DATA and SEEK_HOLE. A hole that data follows within one chunk counts as data."""
        store = self._store
        with store.lock:
            inode = store.tree.inode(number)
            if not S_ISREG(inode.mode) or not 0 <= offset < inode.size:
                raise refusal(errno.ENXIO)
            if inode.held == inode.size:
                return offset if whence == os.SEEK_DATA else inode.size
            shift = inode.chunk_shift
            position = offset >> shift
            if whence == os.SEEK_HOLE:
                while (length := self.chunk_length(number, position)) == 1 << shift:
                    position += 1
                return min(max(offset, (position << shift) + length), inode.size)
            if offset - (position << shift) < self.chunk_length(number, position):
                return offset
            later = [at for file, at in self._dirty if file == number and at > position]
            if stored := next(store.tree.chunks(number, inode, position + 1), None):
                later.append(stored[0])
            if not later:
                raise refusal(errno.ENXIO)
            return min(later) << shift

    def chunk_length(self, number: int, position: int) -> int:
        """How much of the chunk is data. Call under the store's lock."""
        if dirty := self._dirty.get((number, position)):
            return dirty.length
        inode = self._store.tree.inode(number)
        record_id = self._store.tree.chunk(number, inode, position)
        if not record_id:
            return 0
        record = self._store.records.get(record_id)
        span = min(1 << inode.chunk_shift, inode.size - (position << inode.chunk_shift))
        return max(0, min(record.size, span) if record else span)  # a lost record is no hole

    def _fetch(self, record_id: int, file_size: int) -> bytes | Recipe:
        decoder = self._store.decoder
        if file_size > _LARGE and record_id not in decoder.cache:
            self._patience.before_waiting()
        source = decoder.fetch(record_id)
        if isinstance(source, Recipe) and source.effort > QUICK_EFFORT:
            self._patience.before_waiting()
        return source

    def _read_ahead(self, number: int, inode: Inode, position: int, low: int) -> None:
        last, asked = self._streams.get(number, (-2, 0))
        if position == last or (
            position == last - 1 and low
        ):  # the kernel's own requests may overtake each other
            return
        if position == last + 1:
            wanted = min(_AHEAD_BYTES, self._store.decoder.cache.limit // 4) >> inode.chunk_shift
            ahead = min(max(1, wanted), _MAX_AHEAD, ((inode.size - 1) >> inode.chunk_shift) - position)
            for later in range(max(asked, position) + 1, position + ahead + 1):
                self._pool.submit(self._decode, number, later)
            asked = position + ahead
            self._drop_behind(number, inode, position - 2)
        else:
            asked = position
        if len(self._streams) >= _MAX_STREAMS and number not in self._streams:
            del self._streams[next(iter(self._streams))]
        self._streams[number] = position, asked

    def _drop_behind(self, number: int, inode: Inode, position: int) -> None:
        """A stream would push everything else out of the cache. What others share or lean on stays."""
        if position >= 0:
            record_id = self._store.tree.chunk(number, inode, position)
            if (record := self._store.records.get(record_id)) and record.references == 1:
                self._store.decoder.cache.discard(record_id)

    def _decode(self, number: int, position: int) -> None:
        store = self._store
        with suppress(StoreError):  # the reader will hear of it if it gets there
            with store.lock:
                record_id = store.tree.chunk(number, store.tree.inode(number), position)
                source = store.decoder.fetch(record_id) if record_id else b""
            store.decoder.finish(source)
