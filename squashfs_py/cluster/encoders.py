"""A cluster as `Encoders`: bundles the orders, and lets no result through on the word of the worker that made it."""

import asyncio
import threading
from collections import deque
from collections.abc import Callable, Coroutine, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from itertools import count
from typing import Any, TypeVar

from sqcodecs.choose.chooser import confirm, gives_back, propose
from sqcodecs.choose.contest import Choice
from sqcodecs.choose.orders import Order, Stored
from sqcodecs.choose.shortlists import QUICK_DECODERS
from sqcodecs.parallel import in_tasks

from ..host.threads import thread_pool
from . import tasks
from .build import this_build
from .dispatch import Dispatcher
from .link import Link

Item = TypeVar("Item")
Result = TypeVar("Result")

_TASK_BYTES = {"fast": 4 << 20, "default": 1 << 20, "small": 512 << 10, "max": 256 << 10}
_POLL_SECONDS = 0.2


@contextmanager
def connect(address: str, room: int, warn: Callable[[str], None]) -> Iterator["Cluster"]:
    """Raises ClusterError unless there is a worker, and all have our build. See `Dispatcher` for `room`."""
    this_build()  # which is slow, and must not hold up the loop
    link = Link(address)
    loop = asyncio.new_event_loop()
    loop.set_default_executor(thread_pool("verify"))
    threading.Thread(target=loop.run_forever, name="cluster", daemon=True).start()
    dispatcher = Dispatcher(link, room, warn)
    try:
        asyncio.run_coroutine_threadsafe(dispatcher.start(), loop).result()
        yield Cluster(dispatcher, loop)
    finally:
        with suppress(TimeoutError):
            asyncio.run_coroutine_threadsafe(_wind_up(link), loop).result(5)
        loop.call_soon_threadsafe(loop.stop)


async def _wind_up(link: Link) -> None:
    await link.close()
    others = asyncio.all_tasks() - {asyncio.current_task()}
    for task in others:
        task.cancel()
    await asyncio.gather(*others, return_exceptions=True)


def _bundled(orders: Sequence[Order]) -> Iterator[tuple[list[Order], int]]:
    return in_tasks(
        orders, lambda order: len(order.data), _TASK_BYTES[orders[0].policy.profile] if orders else 0
    )


class Cluster:
    def __init__(self, dispatcher: Dispatcher, loop: asyncio.AbstractEventLoop) -> None:
        self.threads = dispatcher.threads  # at the start
        self._dispatcher = dispatcher
        self._loop = loop
        self._ranks = count()

    def choose(self, orders: Sequence[Order], poll: Callable[[], object]) -> Generator[Choice, None, None]:
        return self._map(self._choose, _bundled(orders), poll)

    def propose(self, orders: Sequence[Order], poll: Callable[[], object]) -> Generator[Choice, None, None]:
        return self._map(self._propose, _bundled(orders), poll)

    def decode(self, blocks: Sequence[Stored], poll: Callable[[], object]) -> Generator[bytes, None, None]:
        return self._map(self._decode, in_tasks(blocks, lambda block: block.size, _TASK_BYTES["max"]), poll)

    def _map(
        self,
        work: Callable[[list[Item], int], Coroutine[Any, Any, list[Result]]],
        bundles: Iterable[tuple[list[Item], int]],
        poll: Callable[[], object],
    ) -> Generator[Result, None, None]:
        """All are queued at once, so a slow one holds up no worker."""
        pending: deque[Future[list[Result]]] = deque()
        try:
            for bundle, _ in bundles:
                pending.append(asyncio.run_coroutine_threadsafe(work(bundle, next(self._ranks)), self._loop))
            while pending:
                poll()
                if wait([pending[0]], _POLL_SECONDS).done:
                    yield from pending.popleft().result()
        finally:
            for future in reversed(pending):
                future.cancel()

    async def _decode(self, blocks: list[Stored], rank: int) -> list[bytes]:
        worker, contents = await self._dispatcher.run(tasks.decoding(blocks), rank)
        if isinstance(contents, list | tuple) and [*map(type, contents)] == [bytes] * len(blocks):
            return list(contents)
        self._dispatcher.bar(worker, "sent a malformed result")
        return [b""] * len(blocks)

    async def _propose(self, orders: list[Order], rank: int) -> list[Choice]:
        return (await self._encode(orders, rank))[1]

    async def _encode(self, orders: list[Order], rank: int) -> tuple[str, list[Choice]]:
        while True:
            worker, answers = await self._dispatcher.run(tasks.encoding(orders), rank)
            if choices := tasks.choices_from(answers, orders):
                return worker, choices
            self._dispatcher.bar(worker, "sent a malformed result")

    async def _choose(self, orders: list[Order], rank: int) -> list[Choice]:
        """We decode what is quick to decode. The rest costs as much as encoding did, so a second worker does."""
        encoder, choices = await self._encode(orders, rank)
        claims = {at: (choice, orders[at].data) for at, choice in enumerate(choices)}
        slow = {
            at: claims.pop(at) for at, choice in enumerate(choices) if choice[0].codec not in QUICK_DECODERS
        }
        doubted = await asyncio.to_thread(
            lambda: [at for at, claim in claims.items() if not gives_back(*claim)]
        )
        checker = None
        if slow and not doubted:
            # Checks lag a little, so that a batch ends with many tasks that wait for no other.
            lag = 2 * self._dispatcher.threads
            checker, proofs = await self._dispatcher.run(
                tasks.checking([*slow.values()]), rank + lag, encoder
            )
            due = [tasks.proof(data, choice[1]) for choice, data in slow.values()]
            if not (isinstance(proofs, list | tuple) and list(proofs) == due):
                doubted = list(slow)
        return await self._arbitrate(orders, choices, encoder, checker) if doubted else choices

    async def _arbitrate(
        self, orders: list[Order], theirs: list[Choice], encoder: str, checker: str | None
    ) -> list[Choice]:
        """Do the work here. If a codec fails us in the same way, no worker is to blame."""
        proposed = [await asyncio.to_thread(propose, *order) for order in orders]
        ours = [
            await asyncio.to_thread(confirm, choice, order.data, order.policy)
            for choice, order in zip(proposed, orders, strict=True)
        ]
        if proposed != theirs:
            self._dispatcher.bar(encoder, "sent a wrong result")
        elif checker and ours == proposed:
            self._dispatcher.bar(checker, "sent a wrong check")
        return ours
