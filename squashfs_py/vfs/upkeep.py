"""The work behind the callers' backs: flushing, committing on a timer, re-encoding drafts, compacting."""

import errno
import sys
import threading
import time
from collections.abc import Callable, Container, Iterator
from contextlib import ExitStack, contextmanager, suppress

from sqcodecs.errors import CodecError

from ..errors import StoreError
from ..host import faults
from ..host.threads import thread_pool
from ..host.tuning import frugal_heap
from ..store.ingest.ingest import BATCH_BYTES
from ..store.ingest.reencode import Reencoder
from ..store.ingest.settling import regroup, settle
from ..store.layout import size_on_disk
from ..store.reclaim.compaction import compact, despite_full_disk
from ..store.reclaim.plan import BETWEEN_PATCHES, IDLE, URGENT, plan, while_busy
from ..store.writable import WritableStore
from .lifetimes import Lifetimes
from .waiting import Patience, SharedJobs
from .writeback import Writeback
from .writers import Writers

_TICK = 0.25
_COMMIT_AFTER = 2.0  # seconds from the first unsaved change; the rest of the promised five is for the commit
_IDLE_AFTER = 2.0
_TIDY_AFTER = 60.0  # under writes that never pause, and to see whether a reader has left or a file has rested
_RETRY_AFTER = 30.0
_PROTECT_AFTER = 15.0  # from a commit; the rest of the promised 30 is for that commit and the work
_MOST_DOUBLINGS = 6  # of _TIDY_AFTER, while tidying fails and nothing else changes
_QUIET_NANOSECONDS = 60 * 10**9  # a file that stays open is settled once it has rested this long


class _Stopped(Exception):
    pass


def _log_to_stderr(message: str) -> None:
    with suppress(OSError, ValueError):  # it may be closed, or on the disk that is full
        print(message, file=sys.stderr)


class Upkeep:
    """Nothing here changes what `stat` or `read` show."""

    def __init__(
        self,
        store: WritableStore,
        writeback: Writeback,
        writers: Writers,
        lifetimes: Lifetimes,
        patience: Patience,
    ) -> None:
        self.log: Callable[[str], None] = _log_to_stderr
        self._lifetimes = lifetimes
        self._store = store
        self._writeback = writeback
        self._writers = writers
        self._memory = max(4 << 20, min(BATCH_BYTES, store.cache_limit // 4))
        self._stopping = threading.Event()
        self._stirred = threading.Event()  # there may be something new to tidy
        self._settling = threading.Lock()  # of all files
        self._needs_room = False
        self._stands_back = False
        self.doing = ""  # in the background, for those who ask
        self._hopeless_at = -1  # the commit at which making room last achieved all that it could
        self._settling_one = SharedJobs[None](thread_pool("describe", 2), patience)
        self._making_room = SharedJobs[None](thread_pool("room", 1), patience)
        self._threads: list[threading.Thread] = []
        self._last_change = time.monotonic()
        self._last_message = ""

    def start(self) -> None:
        self._threads = [
            threading.Thread(target=self._keep_saving, name="save", daemon=True),
            threading.Thread(target=self._keep_tidy, name="tidy", daemon=True),
            threading.Thread(target=self._keep_protecting, name="protect", daemon=True),
        ]
        for thread in self._threads:
            thread.start()

    @contextmanager
    def stopping(self) -> Iterator[None]:
        """Background work can take a moment to notice. It has ended once this block has."""
        self._stopping.set()
        self._writeback.wanted.set()
        self._stirred.set()
        self._store.protection.is_wanted.set()
        try:
            yield
        finally:
            for thread in self._threads:
                thread.join()
            self._settling_one.close()
            self._making_room.close()

    @contextmanager
    def standing_back(self) -> Iterator[None]:
        """For a job that rewrites the store. Drafts wait meanwhile, unless the disk fills."""
        self._stands_back = True
        try:
            yield
        finally:
            self._stands_back = False
            self._stirred.set()

    @contextmanager
    def lend_reencoder(self, advance: Callable[[int], None], threads: int | None) -> Iterator[Reencoder]:
        """While `standing_back`. It gets the memory that settling would."""
        while not self._settling.acquire(timeout=_TICK):
            advance(0)
        self._settling.release()
        with frugal_heap(), self._reencoder(self._memory, advance, threads=threads) as reencoder:
            yield reencoder

    def settle_file(self, number: int) -> None:
        """Give one file its final records now. On a full disk it keeps its drafts."""

        def work() -> None:
            with (
                self._logged("re-encoding"),
                self._reencoder(self._memory // 4, self._check_stop) as reencoder,
            ):
                self._writeback.flush_file(number)
                settle(reencoder, [number])

        # One that is under way may have begun before the caller's last write.
        self._settling_one.result((number, self._store.view(self._store.tree.find, number)), work)

    def settle_all(
        self, advance: Callable[[int], None] = lambda size: None, spared: Container[int] = ()
    ) -> None:
        with self._settling, frugal_heap(), self._reencoder(self._memory, advance) as reencoder:
            despite_full_disk(self._store, lambda: settle(reencoder, self._resting_files(spared)))
            self._store.commit()
            regroup(reencoder)
            self._store.commit()

    def make_room(self, size: int = 0) -> None:
        """Return dead space. If `size` bytes of new data still do not fit, settle drafts until they do."""
        if size or not (len(self._making_room) and self._settling.locked()):  # `df` need not sit that out
            self._making_room.result((size, self._store.editor.edits), lambda: self._make_room(size))

    def _make_room(self, size: int) -> None:
        store = self._store

        def shortfall() -> int:
            return size + self._writeback.span - store.space.room()

        def reclaim() -> None:
            store.commit()
            with self._logged("compacting"):
                compact(store, URGENT, self._check_stop)

        def stop_if_enough() -> None:
            if shortfall() < -store.space.reserve_size:
                raise _Stopped

        if size and shortfall() <= 0:
            return
        self._lifetimes.sweep()
        reclaim()
        if (
            not size
            or store.state.sequence == self._hopeless_at
            or not 0 < shortfall() < size_on_disk(store.path)
        ):
            return
        self._needs_room = True
        with self._settling, self._logged("re-encoding"):
            self._needs_room = False
            with self._reencoder(self._memory, self._check_stop, stop_if_enough) as reencoder:
                despite_full_disk(
                    store, lambda: settle(reencoder, (key for key, _ in store.index.unsettled.items()))
                )
        reclaim()
        self._hopeless_at = store.state.sequence if shortfall() > 0 else -1

    @contextmanager
    def _reencoder(
        self,
        memory: int,
        advance: Callable[[int], None],
        after_step: Callable[[], None] = lambda: None,
        threads: int | None = None,
    ) -> Iterator[Reencoder]:
        # It holds a batch, and half as much each of its sources and of their bases.
        with self._store.decoder.cache.lending(2 * memory), ExitStack() as stack:
            pool = thread_pool("settle", threads)
            stack.callback(pool.shutdown, wait=False, cancel_futures=True)  # a slow block touches no store
            yield Reencoder(
                self._store, pool, advance, memory, dirty=self._writeback.chunks, after_step=after_step
            )

    def _resting_files(self, spared: Container[int]) -> Iterator[int]:
        store = self._store
        for number, _ in store.index.unsettled.items():
            inode = None if number in spared else store.view(store.past.latest, number)
            if inode and (number not in self._writers or time.time_ns() - inode.ctime > _QUIET_NANOSECONDS):
                yield number

    def _keep_saving(self) -> None:
        store, writeback = self._store, self._writeback
        unsaved_since = None
        sequence = store.state.sequence
        sweeping: Iterator[None] | None = None
        while not self._stopping.is_set():
            if not writeback.wanted.wait(_TICK) and not sweeping:
                self._sleep_while_saved(sequence)
            writeback.wanted.clear()
            now = time.monotonic()
            if store.state.sequence != sequence:
                sequence, unsaved_since, self._last_change = store.state.sequence, None, now
                self._stirred.set()
            if writeback.chunks or store.index.changed:
                unsaved_since = unsaved_since or now
                self._last_change = now
            with self._logged("saving", pause=_TICK):
                if unsaved_since and now - unsaved_since >= _COMMIT_AFTER:
                    store.commit()
                    unsaved_since = None
            with self._logged("saving", pause=_TICK):  # also if that failed, or writers would wait for ever
                writeback.relieve()
            with self._logged("deleting"):
                sweeping = sweeping or (self._lifetimes.sweeping() if self._lifetimes.has_garbage else None)
                if sweeping and all(time.monotonic() < now + _TICK for _ in sweeping):
                    sweeping = None

    def _sleep_while_saved(self, sequence: int) -> None:
        store, wanted = self._store, self._writeback.wanted
        if not store.committing.acquire(blocking=False):  # a commit that fails gives its changes back
            return
        store.editor.wake = wanted.set
        has_work = (
            self._writeback.chunks
            or store.index.changed
            or store.state.sequence != sequence
            or self._lifetimes.has_garbage
        )
        store.committing.release()
        if not has_work:
            wanted.wait()
        store.editor.wake = None

    def _keep_tidy(self) -> None:
        store = self._store
        tidied = looked = -1  # the commits at which we last did each
        failures, is_done = 0, False
        tidy_at, not_before = time.monotonic() + _TIDY_AFTER, 0.0
        while not self._stopping.wait(2 * _TICK) and not store.failed:
            now = time.monotonic()
            idle = now - self._last_change >= _IDLE_AFTER
            is_due = now >= tidy_at or (idle and tidied != store.state.sequence)
            if now >= not_before and is_due and not self._stands_back:
                failures = 0 if self._tidy(idle) else min(failures + 1, _MOST_DOUBLINGS)
                looked = store.state.sequence
                tidied = -1 if self._stands_back else looked
                now = time.monotonic()
                tidy_at, not_before = now + _TIDY_AFTER * 2**failures, now + _RETRY_AFTER * bool(failures)
                is_done = idle and not failures and self._is_tidy_for_good()
            elif looked != store.state.sequence:
                with self._in_background("compacting"):
                    compact(store, while_busy(store), self._check_stop)
                looked = store.state.sequence
            self._stirred.clear()
            if tidied == store.state.sequence and not self._stopping.is_set():
                self._stirred.wait(None if is_done else tidy_at - time.monotonic())
                tidy_at = time.monotonic() + _TIDY_AFTER if is_done else tidy_at

    def _keep_protecting(self) -> None:
        protection = self._store.protection
        retry_after: float | None = None
        if not protection.is_complete:
            protection.is_wanted.set()
        while not self._stopping.is_set():
            protection.is_wanted.wait(retry_after)  # one file that keeps failing must not delay new data
            if self._store.failed or self._stopping.wait(_PROTECT_AFTER):
                return
            protection.is_wanted.clear()
            retry_after = 3 * _PROTECT_AFTER
            with self._logged("making parity"):
                protection.run(self._check_stop)
                retry_after = None

    def _is_tidy_for_good(self) -> bool:
        """Whether only a change can bring more work: not time, a reader's leaving, or room on the disk."""
        store = self._store
        with self._logged("compacting"):
            return not (
                self._writeback.heat
                or store.view(store.index.unsettled.page, None, None, 1)
                or store.stuck_packs
                or not store.has_checkpoint
                or while_busy(store) == URGENT
                or store.has_readers
                or plan(store, IDLE).packs
            )
        return False

    def _tidy(self, idle: bool) -> bool:
        """Returns whether all of it worked."""
        store, heat, steps = self._store, self._writeback.heat, 0

        def give_way(size: int) -> None:
            if self._needs_room or self._stands_back or self._stopping.is_set():
                raise _Stopped

        with self._in_background("re-encoding"):
            if next(self._resting_files(heat), None):
                with suppress(_Stopped):
                    self.settle_all(give_way, heat)
            steps += 1
        with self._in_background("compacting"):
            self._check_stop(0)
            is_hot = bool(heat)  # a slow log must not cost a checkpoint for each line
            when_idle = BETWEEN_PATCHES if is_hot else IDLE
            compact(store, when_idle if idle else while_busy(store), self._check_stop)
            if not store.has_checkpoint and not is_hot:
                store.commit(checkpoint=True)
            steps += 1
        return steps == 2

    def _check_stop(self, size: int) -> None:
        if self._stopping.is_set():
            raise _Stopped

    @contextmanager
    def _in_background(self, doing: str) -> Iterator[None]:
        self.doing = doing
        with self._logged(doing):
            yield
        self.doing = ""

    @contextmanager
    def _logged(self, doing: str, pause: float = 0) -> Iterator[None]:
        """A failure here loses nothing, and must not end the thread."""
        try:
            yield
        except _Stopped:
            pass
        except Exception as error:
            if isinstance(error, OSError | MemoryError | StoreError | CodecError):
                full = isinstance(error, OSError) and error.errno == errno.ENOSPC
                message = f"{doing} failed, and will be tried again: {'the disk is full' if full else error}"
            else:
                fault = faults.described(error, is_secret=self._store.key is not None)
                message = f"{doing} failed on a fault of ours:\n{fault}"
            if message != self._last_message:
                self._last_message = message
                self.log(message)
            self._stopping.wait(pause)
