"""The work behind the callers' backs: flushing, committing on a timer, re-encoding drafts, compacting."""

import errno
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from sqcodecs.errors import CodecError

from ..errors import StoreError
from ..host.threads import thread_pool
from ..store.ingest.ingest import BATCH_BYTES
from ..store.ingest.reencode import Reencoder
from ..store.reclaim import compaction
from ..store.writable import WritableStore
from .writeback import Writeback

_TICK = 0.25
_COMMIT_AFTER = 2.0  # seconds from the first unsaved change; the rest of the promised five is for the commit
_IDLE_AFTER = 2.0
_SETTLE_BUSY_AFTER = 60.0  # under writes that never pause
_RETRY_AFTER = 30.0
_QUIET_NANOSECONDS = 60 * 10**9  # a file that stays open is settled once it has rested this long


class _Stopped(Exception):
    pass


def _log_to_stderr(message: str) -> None:
    print(message, file=sys.stderr)


class Upkeep:
    """Nothing here changes what `stat` or `read` show."""

    def __init__(self, store: WritableStore, writeback: Writeback, is_open: Callable[[int], bool]) -> None:
        self.log: Callable[[str], None] = _log_to_stderr
        self._store = store
        self._writeback = writeback
        self._is_open = is_open
        self._memory = max(4 << 20, min(BATCH_BYTES, store.cache_limit // 3))
        self._stopping = threading.Event()
        self._settling_one = threading.Semaphore(2)
        self._threads: list[threading.Thread] = []
        self._last_change = time.monotonic()
        self._last_message = ""
        self._retry_at = 0.0

    def start(self) -> None:
        self._threads = [
            threading.Thread(target=self._keep_saving, name="save", daemon=True),
            threading.Thread(target=self._keep_tidy, name="tidy", daemon=True),
        ]
        for thread in self._threads:
            thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self._writeback.wanted.set()
        for thread in self._threads:
            thread.join()

    def settle_file(self, number: int) -> None:
        """Give one file its final records now. On a full disk it keeps its drafts."""
        with self._settling_one, thread_pool("settle") as pool, self._logged("re-encoding"):
            self._writeback.flush_file(number)
            Reencoder(self._store, pool, lambda: None, memory=self._memory // 2).settle([number])

    def settle_all(self, advance: Callable[[int], None] = lambda size: None) -> None:
        store = self._store

        def after_batch() -> None:
            store.commit()
            compaction.compact(store, compaction.BUSY, lambda size: advance(0))

        with thread_pool("settle") as pool:
            reencoder = Reencoder(store, pool, after_batch, advance, self._memory)
            compaction.despite_full_disk(store, lambda: reencoder.settle(self._resting_files()))
            reencoder.regroup()

    def make_room(self) -> None:
        self._store.commit()
        with self._logged("compacting"):
            compaction.compact(self._store, compaction.URGENT)

    def _resting_files(self) -> Iterator[int]:
        store = self._store
        for number, _ in store.index.unsettled.items(lock=store.lock):
            with store.lock:
                inode = store.index.inodes.get(number)
            if inode and (not self._is_open(number) or time.time_ns() - inode.ctime > _QUIET_NANOSECONDS):
                yield number

    def _keep_saving(self) -> None:
        store, writeback = self._store, self._writeback
        unsaved_since = None
        sequence = store.state.sequence
        while not self._stopping.is_set():
            writeback.wanted.wait(_TICK)
            writeback.wanted.clear()
            now = time.monotonic()
            if store.state.sequence != sequence:
                sequence, unsaved_since, self._last_change = store.state.sequence, None, now
            if writeback.chunks or store.index.changed:
                unsaved_since = unsaved_since or now
                self._last_change = now
            with self._logged("saving", pause=_TICK):
                if unsaved_since and now - unsaved_since >= _COMMIT_AFTER:
                    store.commit()
                    unsaved_since = None
                else:
                    writeback.relieve()

    def _keep_tidy(self) -> None:
        store = self._store
        tidied = looked = -1  # the commits at which we last did each
        busy_since = time.monotonic()
        while not self._stopping.wait(2 * _TICK):
            now = time.monotonic()
            idle = now - self._last_change >= _IDLE_AFTER
            if store.failed:
                return
            if now >= self._retry_at and (
                now - busy_since > _SETTLE_BUSY_AFTER or (idle and tidied != store.state.sequence)
            ):
                self._retry_at = now + _RETRY_AFTER
                with self._logged("re-encoding"):
                    if next(self._resting_files(), None):
                        self.settle_all(self._check_stop)
                    self._retry_at = 0
                with self._logged("compacting"):
                    compaction.compact(store, compaction.IDLE if idle else compaction.BUSY, self._check_stop)
                    if not store.has_checkpoint:
                        store.commit(checkpoint=True)
                tidied, busy_since = store.state.sequence, time.monotonic()
            elif looked != store.state.sequence:
                looked = store.state.sequence
                with self._logged("compacting"):
                    tight = store.space.room() < store.space.reserve_size
                    compaction.compact(
                        store, compaction.URGENT if tight else compaction.BUSY, self._check_stop
                    )

    def _check_stop(self, size: int) -> None:
        if self._stopping.is_set():
            raise _Stopped

    @contextmanager
    def _logged(self, doing: str, pause: float = 0) -> Iterator[None]:
        """A failure here loses nothing, and must not end the thread."""
        try:
            yield
        except _Stopped:
            pass
        except Exception as error:
            if isinstance(error, OSError | StoreError | CodecError):
                full = isinstance(error, OSError) and error.errno == errno.ENOSPC
                message = f"{doing} failed, and will be tried again: {'the disk is full' if full else error}"
            else:
                import traceback

                message = f"{doing} failed on a fault of ours:\n{traceback.format_exc()}"
            if message != self._last_message:
                self._last_message = message
                self.log(message)
            self._stopping.wait(pause)
