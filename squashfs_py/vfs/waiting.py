"""Waiting: which threads may, and how a caller gets out of it."""

import errno
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from functools import partial
from typing import Generic, TypeVar

from .base import refusal

T = TypeVar("T")

_POLL_SECONDS = 0.1


class WouldBlock(Exception):
    """The call has changed nothing, and must be made again from a thread that may wait, or wait longer."""


class Patience:
    """A driver names here the thread that must stay free, and says whether the current thread's caller has left."""

    def __init__(self) -> None:
        self.impatient_thread = 0
        self.may_wait_long: Callable[[], bool] = lambda: True  # for seconds or minutes
        self.is_given_up: Callable[[], bool] = lambda: False

    def before_waiting(self) -> None:
        if threading.get_ident() == self.impatient_thread:
            raise WouldBlock

    def check(self) -> None:
        if self.is_given_up():
            raise refusal(errno.EINTR)

    def wait(self, is_ready_within: Callable[[float], object]) -> None:
        """Every long wait goes through here."""
        self.before_waiting()
        while not is_ready_within(_POLL_SECONDS):
            self.check()

    def wait_long(self, is_ready_within: Callable[[float], object]) -> None:
        """For what may take seconds, and so must not keep a thread from callers that are soon done."""
        if not self.may_wait_long():
            raise WouldBlock
        self.wait(is_ready_within)

    def acquire(self, lock: "threading.Lock") -> None:
        self.wait(lambda seconds: lock.acquire(timeout=seconds))


class SharedJobs(Generic[T]):
    """Long work on a few threads, which bounds its memory. Callers that want the same thing share one job."""

    def __init__(self, pool: ThreadPoolExecutor, patience: Patience, *, are_long: bool = True) -> None:
        self._are_long = are_long
        self._pool = pool
        self._patience = patience
        self._mutex = threading.RLock()
        self._jobs: dict[Hashable, Future[T]] = {}
        self._waiters: dict[Future[T], int] = {}

    def __len__(self) -> int:
        return len(self._jobs)

    def __contains__(self, key: Hashable) -> bool:
        return key in self._jobs

    def result_within(self, key: Hashable, seconds: float) -> T | None:
        """Of a job that has been started. None also if it failed. Any thread may wait that long."""
        if job := self._jobs.get(key):
            with suppress(TimeoutError, CancelledError):
                return None if job.exception(seconds) else job.result()
        return None

    def start(self, key: Hashable, work: Callable[[], T]) -> Future[T] | None:
        """None once the interpreter is exiting, and starts no more threads."""
        with self._mutex:
            job = self._jobs.get(key)
            if job is None or job.done():
                try:
                    job = self._jobs[key] = self._pool.submit(work)
                except RuntimeError:
                    return None
                job.add_done_callback(lambda job: self._forget(key, job))
            return job

    def result(self, key: Hashable, work: Callable[[], T]) -> T:
        """If every caller gives up, a job that has begun goes on, and one that has not is dropped."""
        self._patience.before_waiting()
        if self._are_long and not self._patience.may_wait_long():
            raise WouldBlock
        with self._mutex:
            if job := self.start(key, work):
                self._waiters[job] = self._waiters.get(job, 0) + 1
        if job is None:
            return work()
        try:
            self._patience.wait(partial(_is_done_within, job))
            return job.result()
        finally:
            with self._mutex:
                if left := self._waiters.pop(job) - 1:
                    self._waiters[job] = left
                else:
                    job.cancel()
            job = None  # or its error and this frame would keep each other, and the callers' chunks, alive

    def close(self) -> None:
        with self._mutex:  # cancelling takes it inside the pool's own lock, and `start` outside that
            self._pool.shutdown(wait=False, cancel_futures=True)
        self._pool.shutdown()

    def _forget(self, key: Hashable, job: Future[T]) -> None:
        with self._mutex:
            if self._jobs.get(key) is job:
                del self._jobs[key]


def _is_done_within(job: Future[T], seconds: float) -> bool:
    return job.done() or bool(wait([job], seconds).done)
