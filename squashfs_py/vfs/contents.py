"""Decoded chunks for callers: small ones at once, the others from threads that all callers share."""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import partial

from sqcodecs.parallel import core_count

from ..errors import StoreError
from ..host.threads import thread_pool
from ..index.rows import Record
from ..store.format.policy_ids import CONTAINER_CODECS, FAST, NAMED, is_slow
from ..store.store import Store
from .waiting import Patience, SharedJobs

_QUICK_EFFORT = 3 << 19  # about a millisecond: less than it costs other callers if we hand the work over
_QUICK_SECONDS = 0.001
_LARGE = 1 << 19
_MAX_QUICK_AHEAD, _MAX_SLOW_AHEAD = 8, 2  # for each core


class Contents:
    """However many callers wait, only a job that is running holds payloads. Slow codecs hold up only each other."""

    def __init__(self, store: Store, patience: Patience) -> None:
        self._decoder = store.decoder
        self._records = store.records
        self._blocks = store.volume and store.volume.blocks
        if self._blocks:
            self._blocks.wait = store.parity.source.wait = patience.wait_long
        self._quick = SharedJobs[bytes](thread_pool("decode"), patience, are_long=False)
        self._slow = SharedJobs[bytes](thread_pool("decode-slowly"), patience)

    def get(self, record_id: int, record: Record | None) -> bytes:
        """Call without the store's lock."""
        decoder = self._decoder
        if record is None or record.size <= _LARGE or core_count() == 1:
            content = self.if_quick(record_id)
        else:
            content = self._quick.result_within(record_id, _QUICK_SECONDS) or decoder.cache.get(record_id)
        if content is not None:
            return content
        jobs = self._slow if record and self._is_slow(record_id, record) else self._quick
        return jobs.result(record_id, self._job(record_id))

    def if_quick(self, record_id: int) -> bytes | None:
        """Call without the store's lock."""
        return self._decoder.content_if_quick(record_id, _QUICK_EFFORT)

    def prefetch(self, record_id: int, record: Record) -> None:
        """Unless the threads have enough to do, or no core of their own. A failure shows when it is read."""
        cores = core_count()
        if cores == 1 or record_id in self._decoder.cache or record_id in self._quick:
            return
        with self._blocks.hasty() if self._blocks else nullcontext(), suppress(StoreError, OSError):
            slow = self._is_slow(record_id, record)
            jobs, most = (self._slow, _MAX_SLOW_AHEAD) if slow else (self._quick, _MAX_QUICK_AHEAD)
            if len(jobs) < most * cores and record_id not in jobs:
                jobs.start(record_id, self._job(record_id))

    def close(self) -> None:
        self._quick.close()
        self._slow.close()

    def _job(self, record_id: int) -> Callable[[], bytes]:
        """What is far away is fetched by the caller, so that it holds up none of the few threads that decode."""
        if self._blocks:
            return partial(self._decoder.finish, self._decoder.fetch(record_id))
        return partial(self._decoder.content, record_id)

    def _is_slow(self, record_id: int, record: Record) -> bool:
        if FAST < record.policy_id < NAMED:
            with suppress(StoreError, OSError):  # which the job will meet too
                if self._records.header_at(record_id, record).codec in CONTAINER_CODECS:
                    return True
        return is_slow(record.policy_id)
