"""A cache of decoded chunks."""

import threading
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager

_ENTRY_COST = 200


class ChunkCache:
    """Keeps the most recently used, within a limit in bytes. Safe to call from several threads.

    An id always stands for the same content, so nothing here ever goes stale.
    """

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self._chunks: OrderedDict[int, bytes] = OrderedDict()
        self._cost = 0
        self._lent = 0
        self._mutex = threading.Lock()

    def __contains__(self, record_id: int) -> bool:
        return record_id in self._chunks

    def get(self, record_id: int) -> bytes | None:
        content = self._chunks.get(record_id)
        if content is not None:
            try:  # one step under the GIL, and cheaper than the mutex
                self._chunks.move_to_end(record_id)
            except KeyError:
                pass
        return content

    def put(self, record_id: int, content: bytes) -> None:
        """The newest chunk always stays, or each small read of a large one would decode it again."""
        with self._mutex:
            if record_id in self._chunks:
                return
            self._chunks[record_id] = content
            self._cost += len(content) + _ENTRY_COST
            if self._lent or self._cost > self.limit:
                self._trim()

    @contextmanager
    def lending(self, size: int) -> Iterator[None]:
        """Give up that much memory for a while, short of the last eighth."""
        with self._mutex:
            self._lent += size
            self._trim()
        try:
            yield
        finally:
            with self._mutex:
                self._lent -= size

    def discard(self, record_id: int) -> None:
        with self._mutex:
            content = self._chunks.pop(record_id, None)
            if content is not None:
                self._cost -= len(content) + _ENTRY_COST

    def _trim(self) -> None:
        limit = max(self.limit - self._lent, self.limit // 8) if self._lent else self.limit
        while self._cost > limit and len(self._chunks) > 1:
            self._cost -= len(self._chunks.popitem(last=False)[1]) + _ENTRY_COST
