"""Reading far objects through a bounded cache of blocks. Each request has a thread, so none waits for another."""

import math
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from copy import copy

from ..threads import Wait, wait_it_out

BLOCK = 128 << 10
_LEAST_MEMORY = 32 * BLOCK
_LONGEST_REQUEST = 8  # blocks, as are the next three
_MOST_AHEAD = 128
_NEIGHBOURHOOD = 32
_CROWDED = 8  # once that many of a neighbourhood have been read, the rest is likely to follow
_ONE_FILE = 512 << 10  # until more has been read, it may all be one small file's scattered context
_FAILURE_SECONDS = 0.25  # the kernel asks again at once for what it could not read ahead

Fetch = Callable[[str, int, int], bytes]  # from a name, an offset and a length


class NotHereYet(Exception):
    """The bytes have been asked for."""


class _Request:
    def __init__(self) -> None:
        self.done = threading.Event()
        self.error: Exception | None = None
        self.failed_at = math.inf  # also if it came short: the object may come back


class _Block:
    __slots__ = ("data", "request", "streak")

    def __init__(self, request: _Request) -> None:
        self.request = request
        self.data = b""
        self.streak = 0  # once it has been read: how many blocks in a row have been, up to this one


class Blocks:
    """Safe to call from several threads. It fetches ahead only of a reader that has shown where it is going."""

    def __init__(self, fetch: Fetch, limit: int) -> None:
        self.wait: Wait = wait_it_out  # a mount has its own way
        self._fetch = fetch
        self._most = max(limit, _LEAST_MEMORY) // BLOCK
        self._mutex = threading.Lock()
        self._blocks: OrderedDict[tuple[str, int], _Block] = OrderedDict()  # the least recently used first
        self._under_way = 0
        self._served = 0  # bytes
        self._thread = threading.local()

    def read(self, name: str, size: int, offset: int, length: int) -> bytes:
        """`size` is the object's."""
        stop = min(offset + length, size)
        numbers = range(offset // BLOCK, -(-stop // BLOCK) if offset < stop else 0)
        with self._mutex:
            if numbers and size <= 2 * BLOCK:
                self._ask(name, size, range(-(-size // BLOCK)))
            blocks = self._ask(name, size, numbers)
            for number, block in zip(numbers, blocks, strict=True):
                if not block.streak:
                    self._look_ahead(name, size, number, block, is_last=number == numbers[-1])
        parts = []
        for number, block in zip(numbers, blocks, strict=True):
            if not block.request.done.is_set():
                if getattr(self._thread, "is_hasty", False):
                    raise NotHereYet
                self.wait(block.request.done.wait)
            if block.request.error:
                raise copy(block.request.error)
            parts.append(block.data[max(0, offset - number * BLOCK) : stop - number * BLOCK])
        self._served += sum(map(len, parts))
        return b"".join(parts)

    @contextmanager
    def hasty(self) -> Iterator[None]:
        """Within this, where this thread would have to wait, the rest is skipped."""
        self._thread.is_hasty = True
        try:
            with suppress(NotHereYet):
                yield
        finally:
            self._thread.is_hasty = False

    def _ask(self, name: str, size: int, numbers: range) -> list[_Block]:
        found, new = [], list[_Block]()
        for number in numbers:
            block = self._usable(name, number)
            if new and (block or len(new) == _LONGEST_REQUEST):
                self._start(name, size, number - len(new), new)
                new = []
            if block is None:
                new.append(block := _Block(new[0].request if new else _Request()))
            found.append(block)
            self._blocks[name, number] = block
            self._blocks.move_to_end((name, number))
        if new:
            self._start(name, size, numbers.stop - len(new), new)
        while len(self._blocks) > self._most:
            self._blocks.popitem(last=False)
        return found

    def _usable(self, name: str, number: int) -> _Block | None:
        block = self._blocks.get((name, number))
        if block and time.monotonic() - block.request.failed_at > _FAILURE_SECONDS:
            return None
        return block

    def _look_ahead(self, name: str, size: int, number: int, block: _Block, *, is_last: bool) -> None:
        block.streak = 1 + self._streak(name, number - 1)
        most, end = min(_MOST_AHEAD, self._most // 4), -(-size // BLOCK)
        if not is_last or self._under_way > most or self._served < _ONE_FILE:
            return
        if block.streak > 2:
            window = range(number + 1, min(end, number + 1 + min(most, 2 * block.streak - 4)))
            absent = sum((name, each) not in self._blocks for each in window)
            if (
                2 * absent >= min(len(window), 2 * _LONGEST_REQUEST) or window.stop == end
            ):  # few, long requests
                self._ask(name, size, window)
        first = number - number % _NEIGHBOURHOOD
        around = range(first, min(end, first + _NEIGHBOURHOOD))
        if len(around) <= most and sum(self._streak(name, each) > 0 for each in around) >= _CROWDED:
            self._ask(name, size, around)

    def _streak(self, name: str, number: int) -> int:
        block = self._blocks.get((name, number))
        return block.streak if block else 0

    def _start(self, name: str, size: int, first: int, blocks: list[_Block]) -> None:
        request, offset = blocks[0].request, first * BLOCK

        def fail(error: Exception) -> None:
            request.failed_at, request.error = time.monotonic(), error

        def fetch() -> None:
            try:
                data = self._fetch(name, offset, length := min(len(blocks) * BLOCK, size - offset))
                if len(data) < length:
                    request.failed_at = time.monotonic()
                for at, block in enumerate(blocks):
                    block.data = data[at * BLOCK : (at + 1) * BLOCK]
            except Exception as error:
                fail(error)
            with self._mutex:
                self._under_way -= len(blocks)
            request.done.set()

        try:
            threading.Thread(target=fetch, name="fetch", daemon=True).start()
            self._under_way += len(blocks)
        except RuntimeError as error:
            fail(error)
            request.done.set()
