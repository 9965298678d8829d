"""Small entries go to the disk in batches, on a thread of their own, while the next are decoded."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future

from ...errors import StoreError
from ...host.threads import thread_pool
from ...store.tree import Node
from .contents import Extents

Batch = list[tuple[Node, list[tuple[int, bytes]]]]

_SMALL = 1 << 20
_BATCH_BYTES = 2 << 20
_BATCH_ENTRIES = 256
_AHEAD = 8


class Batches:
    """Calls `add_batch` on its thread, and `add_one` on the caller's: in order, and never two at once.

    Only `add_one` may read the store. After a failure, or `close`, no further batch begins.
    """

    def __init__(self, add_batch: Callable[[Batch], None], add_one: Callable[[Node, Extents], None]) -> None:
        self._add_batch = add_batch
        self._add_one = add_one
        self._pool = thread_pool("extract", 1)
        self._pending: deque[Future[None]] = deque()
        self._batch: Batch = []
        self._bytes = 0
        self._is_over = False

    def add(self, node: Node, extents: Extents) -> None:
        inode = node.inode
        if inode.links and inode.size <= _SMALL:
            try:
                self._batch.append((node, list(extents)))
            except (OSError, StoreError) as error:
                extents = _raising(error)
            else:
                self._bytes += inode.size + len(inode.xattrs)
                if self._bytes >= _BATCH_BYTES or len(self._batch) >= _BATCH_ENTRIES:
                    self._hand_over(_AHEAD)
                return
        self.drain()
        self._add_one(node, extents)

    def drain(self) -> None:
        if self._batch or self._pending:
            self._hand_over(0)

    def close(self) -> None:
        """Returns once no batch is under way, so that no file is left half written."""
        self._is_over = True
        self._pool.shutdown()

    def _hand_over(self, most_pending: int) -> None:
        self._pending.append(self._pool.submit(self._write, self._batch))
        self._batch, self._bytes = [], 0
        while len(self._pending) > most_pending:
            self._pending.popleft().result()

    def _write(self, batch: Batch) -> None:
        try:
            if not self._is_over:
                self._add_batch(batch)
        except BaseException:
            self._is_over = True
            raise


def _raising(error: Exception) -> Iterator[tuple[int, bytes]]:
    yield from ()
    raise error
