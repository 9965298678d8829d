"""The daemon's end of the control channel. Each request has a thread of its own, so none waits behind a job."""

import errno
import os
import select
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress

from ..errors import DamagedError, StoreError
from ..host import channel
from ..host.channel import Line, Message
from ..host.space import is_full
from ..host.urls import status_of
from ..offline import jobs
from ..offline.site import POLL_SECONDS
from ..store.ingest.reencode import Advance
from ..vfs.filesystem import Vfs
from . import mapped_pages
from .autosnap import AutoSnap
from .failures import Failures
from .job_site import MountSite
from .log import Log

_MAX_CLIENTS = 64


class _Request:
    """Never waits for its client: progress that the client is not reading is left out."""

    def __init__(self, line: Line, stopping: threading.Event) -> None:
        self.line = line
        self.job = ""  # once it runs
        self.stage: tuple[str, int | None, str] | None = None
        self.done = 0
        self._stopping = stopping
        self._is_cancelled = False
        self._looked_at = 0.0
        self._mutex = threading.Lock()

    @contextmanager
    def bar(self, description: str, total: int | None, unit: str) -> Iterator[Advance]:
        def advance(amount: int) -> None:
            with self._mutex:
                self.done += amount

        self.stage, self.done = (description, total, unit), 0
        try:
            yield advance
        finally:
            self.stage = None

    @property
    def is_long(self) -> bool:
        return bool(self.job) and jobs.JOBS[self.job].is_long

    @property
    def is_wanted(self) -> bool:
        with suppress(ValueError):  # its socket has just been closed
            return not self._events() & ~select.POLLOUT
        return False

    def described(self) -> Message:
        stage, total, _ = self.stage or (None, None, None)
        progress = {"stage": stage, "done_bytes": self.done if stage else None, "total_bytes": total}
        return {"job": self.job, "process": self.line.process or None, **progress}

    def check(self) -> None:
        """A client stops its job by closing its end, which also happens if it is killed."""
        if time.monotonic() - self._looked_at > POLL_SECONDS and not self._is_cancelled:
            with self._mutex:
                self._looked_at = time.monotonic()
                events = self._events()
                self._is_cancelled = bool(events & ~select.POLLOUT)
                if events == select.POLLOUT and self.stage:
                    with suppress(OSError):
                        self.line.send({"stage": self.stage, "done": self.done})
        if self._is_cancelled or self._stopping.is_set():
            raise KeyboardInterrupt

    def _events(self) -> int:
        poller = select.poll()
        poller.register(self.line.socket, select.POLLIN | select.POLLOUT)
        return sum(events for _, events in poller.poll(0))


class Control:
    def __init__(self, vfs: Vfs, point: str, log: Log, autosnap: float = 0) -> None:
        self._vfs = vfs
        self._point = point
        self._log = log
        self._device = ""
        self._volume = status_of(vfs.store.path) if vfs.store.volume else None
        self._stopping = threading.Event()
        self._listening: tuple[socket.socket, threading.Thread] | None = None
        self._requests: dict[_Request, threading.Thread] = {}
        self._long_job = threading.Lock()
        self._failures = Failures(log)
        self._interval = autosnap
        self._autosnap = (
            AutoSnap(vfs.changes.store, autosnap, self._save, self._failures) if autosnap else None
        )

    def start(self, device: str) -> None:
        self._device = device
        if self._autosnap:
            self._autosnap.start()
        try:
            listener = channel.listen(self._folder(), device, writes=self._vfs.writable)
        except OSError as error:
            self._log.error(f"sqstore will not be able to reach this mount: {error.strerror}")
            return
        thread = threading.Thread(target=self._listen, args=(listener,), name="control", daemon=True)
        thread.start()
        self._listening = listener, thread

    def stop(self) -> None:
        """End the jobs, each where the store is fit to commit."""
        self._stopping.set()
        if self._listening:
            listener, thread = self._listening
            listener.shutdown(socket.SHUT_RDWR)
            thread.join()
            listener.close()
        if self._requests and self._vfs.writable:
            with suppress(OSError, StoreError):  # a job can take a moment to notice, and saving must not wait
                self._vfs.changes.store.commit()
        if self._autosnap:
            self._autosnap.stop()
        for request, thread in self._requests.copy().items():
            with suppress(OSError):
                request.line.socket.shutdown(socket.SHUT_RD)  # for one that has not spoken yet
            thread.join()

    def _folder(self) -> os.stat_result:
        return self._volume or os.stat(self._vfs.store.folder.link)

    def _listen(self, listener: socket.socket) -> None:
        while not self._stopping.is_set():
            try:
                self._admit(Line(listener.accept()[0]))
            except (OSError, MemoryError):  # such as too many open files
                self._stopping.wait(POLL_SECONDS)

    def _admit(self, line: Line) -> None:
        refusal = OSError(errno.EAGAIN, "its daemon has too many requests; try again")
        if line.user not in channel.users_of(self._folder()):
            refusal = OSError(
                errno.EACCES, "it is mounted, and only the store's owner and root may ask its daemon"
            )
        elif len(self._requests) < _MAX_CLIENTS:
            request = _Request(line, self._stopping)
            self._requests[request] = threading.Thread(
                target=self._serve, args=(request,), name="job", daemon=True
            )
            try:
                return self._requests[request].start()
            except RuntimeError:
                del self._requests[request]
        with line, suppress(OSError):
            line.send(self._failure(refusal))

    def _serve(self, request: _Request) -> None:
        try:
            with request.line as line, suppress(OSError):
                asked = line.receive(channel.PATIENCE_SECONDS)
                try:
                    line.send(
                        {"report": self._answer(request, str(asked.get("job")), asked.get("arguments", {}))}
                    )
                except (Exception, KeyboardInterrupt) as error:
                    if request.job and isinstance(error, OSError | DamagedError):
                        self._failures.errno_for(error, request.job)
                    line.send(self._failure(error))
        finally:
            del self._requests[request]

    def _failure(self, error: BaseException) -> Message:
        if isinstance(error, KeyboardInterrupt) and self._stopping.is_set():
            error = OSError(
                errno.ECANCELED, "it was unmounted; what was done is kept, so run this again to go on"
            )
        if message := jobs.error_as_message(error):
            return message
        assert isinstance(error, Exception)
        self._failures.report(error, "a job")
        return self._failure(OSError(errno.EIO, f"its daemon failed on {error!r}; its log says more"))

    def _answer(self, request: _Request, name: str, arguments: Message) -> Message:
        if name == "where":
            return {"store": self._vfs.store.path}
        if name == "status":
            return self._status()
        if name == "backlog":
            from ..offline.status.backlog import backlog

            return backlog(self._vfs.store, request.check)
        if name == "save":
            self._save(request.check)
            return {}
        if (job := jobs.JOBS.get(name)) is None:
            raise OSError(errno.ENOTSUP, f"its daemon does not know the job {name[:80]!r}; unmount it first")
        with self._alone(request) if job.is_long else nullcontext():
            request.job = name
            try:
                self._save(request.check)
            except OSError as error:
                if not is_full(error):  # if it is, this job may be what makes room
                    raise
            return job.run(arguments, MountSite(self._vfs.changes, request.check, request.bar))

    def _save(self, check: Callable[[], None]) -> None:
        try:
            if self._vfs.writers:
                mapped_pages.collect(self._point, self._device, check)
        finally:
            self._vfs.changes.store.commit()

    @contextmanager
    def _alone(self, request: _Request) -> Iterator[None]:
        while not self._long_job.acquire(timeout=3 * POLL_SECONDS):
            request.check()
            # One whose client has gone will end at its next step.
            if any(each.is_long and each.is_wanted for each in self._requests.copy()):
                raise OSError(
                    errno.EBUSY,
                    "its daemon is compacting, recompressing or protecting; wait for that to finish",
                )
        try:
            with self._vfs.changes.upkeep.standing_back():
                yield
        finally:
            self._long_job.release()

    def _status(self) -> Message:
        """What takes no lock and no time."""
        status: Message = {"point": self._point, "autosnap_seconds": self._interval or None}
        status["healed"] = dict(self._vfs.store.parity.findings.healed)
        if last_error := self._log.last_error:
            status["last_error"] = dict(zip(("time_ns", "message"), last_error, strict=True))
        if self._vfs.writable:
            store, doing = self._vfs.changes.store, self._vfs.changes.upkeep.doing
            work = [request.described() for request in self._requests.copy() if request.job]
            if doing:
                work.append(
                    {
                        "job": "upkeep",
                        "process": None,
                        "stage": doing,
                        "done_bytes": None,
                        "total_bytes": None,
                    }
                )
            unsaved = store.unsaved_bytes
            status |= {
                "unsaved": bool(unsaved) or store.writer_lock.says_unsaved,
                "unsaved_bytes": unsaved,
                "work": work,
            }
        return status
