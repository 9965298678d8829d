"""Who does which task, and what happens when a worker comes, goes or fails.

We place tasks ourselves rather than leave it to Dask: a check must avoid the worker that it checks, and a task
that waits here costs no memory.
"""

import asyncio
from bisect import insort
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field
from time import monotonic
from typing import Any

from ..errors import ClusterError
from . import tasks
from .build import difference
from .link import Link, Lost
from .tasks import Task

_WATCH_SECONDS = 0.5
_MOST_TRIES = 4  # or a block that crashes workers would take down the whole cluster
_SHORT_WORK = (
    1 << 20
)  # for each thread. Behind more than this, a task would do better to wait for any worker.


@dataclass(eq=False)
class _Worker:
    address: str
    threads: int
    is_ready: bool = False  # it has shown that it has our build
    tasks: int = 0
    work: int = 0
    calls: set["asyncio.Task[Any]"] = field(default_factory=set)

    @property
    def has_room(self) -> bool:
        """A second task for each thread hides the round trip."""
        return self.tasks < self.threads * (2 if self.work < self.threads * _SHORT_WORK else 1)


@dataclass(eq=False)
class _Request:
    rank: float
    work: int
    size: int
    avoid: str | None
    failed_on: set[str]
    granted: "asyncio.Future[_Worker]"

    def suited(self, workers: list[_Worker]) -> list[_Worker]:
        """One that fails at once is always the least busy, and would get every try."""
        others = [worker for worker in workers if worker.address != self.avoid] or workers
        return [worker for worker in others if worker.address not in self.failed_on] or others


class Dispatcher:
    """At most `room` bytes of tasks are on their way at once, or one task. Use it on the link's event loop."""

    def __init__(self, link: Link, room: int, warn: Callable[[str], None]) -> None:
        self._link = link
        self._room = self._whole_room = room
        self._warn = warn
        self._workers: dict[str, _Worker] = {}
        self._barred: set[str] = set()
        self._requests: list[_Request] = []
        self._chores: set[asyncio.Task[None]] = set()
        self._failure: ClusterError | None = None
        self._last_staffed = monotonic()

    @property
    def threads(self) -> int:
        return sum(worker.threads for worker in self._ready())

    async def start(self) -> None:
        """Returns once the workers that are there have shown their builds; a busy one is not waited for long."""
        await self._link.open()
        self._last_staffed = started = monotonic()
        self._in_background(self._watch())
        while not self._failure and not (
            self._ready() and (len(self._ready()) == len(self._workers) or self._is_overdue(started))
        ):
            self._require_workers()
            await asyncio.sleep(0.02)
        if self._failure:
            raise self._failure

    async def run(self, task: Task, rank: float, avoid: str | None = None) -> tuple[str, Any]:
        """The worker that did it, and its answers. The lowest rank goes first. `avoid` serves only if it is alone."""
        failed_on: set[str] = set()
        for _ in range(_MOST_TRIES):
            request = _Request(rank, task.work, task.size, avoid, failed_on, asyncio.Future())
            try:
                insort(self._requests, request, key=lambda request: request.rank)
                self._grant()
                worker = await request.granted
                return worker.address, await self._call(worker, task)
            except Lost as lost:
                last = f"{worker.address} ({lost})"
                failed_on.add(worker.address)
            finally:
                self._give_back(request)
        raise ClusterError(
            f"{self._link.address}: one task failed {_MOST_TRIES} times, last on the worker {last}; "
            "see its log, and that it has enough memory"
        )

    def bar(self, address: str, offence: str) -> None:
        if address not in self._barred:
            self._barred.add(address)
            self._warn(
                f"the worker {address} {offence}; that was not stored, and the worker gets no more work"
            )
            self._drop(address)

    async def _call(self, worker: _Worker, task: Task | None) -> Any:
        if self._workers.get(worker.address) is not worker:
            raise Lost("it went away")
        call = asyncio.create_task(
            self._link.call(worker.address, *((task.message(), task.dictionaries) if task else ()))
        )
        worker.calls.add(call)
        try:
            await asyncio.wait([call])
        finally:
            worker.calls.discard(call)
            call.cancel()
        if call.cancelled():
            raise self._failure or Lost("it went away")
        match call.result():
            case tasks.DONE, answers:
                return answers
            case tasks.OTHER_BUILD, dict(theirs):
                raise self._fail(
                    f"the worker {worker.address} would encode differently ({difference(theirs)}); "
                    "install the same versions on every machine"
                )
            case tasks.FAILED, str(reason):
                raise Lost(reason)
        raise Lost("its reply makes no sense")

    def _ready(self) -> list[_Worker]:
        return [worker for worker in self._workers.values() if worker.is_ready]

    def _grant(self) -> None:
        if self._failure:
            while self._requests:
                if not (granted := self._requests.pop().granted).done():
                    granted.set_exception(self._failure)
            return
        ready = self._ready()
        free = {worker for worker in ready if worker.has_room}
        at = 0
        while free and at < len(self._requests):
            request = self._requests[at]
            fitting = [worker for worker in request.suited(ready) if worker in free]
            if request.granted.cancelled() or not fitting:
                at += 1
                continue
            if request.size > self._room < self._whole_room:
                return
            worker = min(
                fitting, key=lambda worker: (worker.tasks >= worker.threads, worker.work / worker.threads)
            )
            del self._requests[at]
            self._book(worker, request, 1)
            request.granted.set_result(worker)
            if not worker.has_room:
                free.remove(worker)

    def _book(self, worker: _Worker, request: _Request, sign: int) -> None:
        worker.tasks += sign
        worker.work += sign * request.work
        self._room -= sign * request.size

    def _give_back(self, request: _Request) -> None:
        granted = request.granted
        if granted.done() and not granted.cancelled() and not granted.exception():
            self._book(granted.result(), request, -1)
            self._grant()
        elif request in self._requests:
            self._requests.remove(request)

    async def _watch(self) -> None:
        while not self._failure:
            present = await self._link.workers()
            for address in self._workers.keys() - present.keys():
                self._drop(address)
            if self._ready():
                self._last_staffed = monotonic()
            for address in present.keys() - self._workers.keys() - self._barred:
                self._workers[address] = _Worker(address, present[address])
                self._in_background(self._greet(self._workers[address]))
            if self._requests:
                self._require_workers()
            await asyncio.sleep(_WATCH_SECONDS * (1 + len(present) / 100))

    async def _greet(self, worker: _Worker) -> None:
        try:
            await self._call(worker, None)
        except Lost as lost:
            if not self._link.is_connected:
                self._drop(worker.address)  # to be greeted again
            elif self._workers.get(worker.address) is worker:
                self._fail(f"the worker {worker.address} cannot run our tasks ({lost}); see its log")
        else:
            worker.is_ready = True
            self._last_staffed = monotonic()
            self._grant()

    def _drop(self, address: str) -> None:
        if worker := self._workers.pop(address, None):
            self._link.forget(address)
            for call in worker.calls:
                call.cancel()
            self._grant()

    def _require_workers(self) -> None:
        if not self._ready() and self._is_overdue(self._last_staffed):
            self._fail(
                f"the cluster has had no worker for us for {self._link.patience:g} s; start some with `dask worker`"
            )

    def _is_overdue(self, since: float) -> bool:
        return monotonic() - since > self._link.patience

    def _fail(self, reason: str) -> ClusterError:
        """Every task ends with the first failure, now and from now on."""
        self._failure = self._failure or ClusterError(f"{self._link.address}: {reason}")
        self._grant()
        for address in list(self._workers):
            self._drop(address)
        return self._failure

    def _in_background(self, chore: Coroutine[None, None, None]) -> None:
        def ended(task: "asyncio.Task[None]") -> None:
            self._chores.discard(task)
            if not task.cancelled() and (error := task.exception()):
                self._fail(str(error))

        self._chores.add(task := asyncio.create_task(chore))
        task.add_done_callback(ended)
