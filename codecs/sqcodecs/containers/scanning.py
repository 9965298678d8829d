"""What scanners work with. A scanner yields the streams that a container wraps; all other bytes are literal.

Scanners only propose. Whatever they get wrong costs room, since every chunk is rebuilt and compared.
"""

import re
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

from ..errors import CorruptDataError
from . import deflate
from .deflate import WINDOW
from .recipe import MAX_CONTENT

if TYPE_CHECKING:
    from concurrent.futures import Executor

MAX_RATIO = 200
_PART_COST = 2048  # as many bytes take as long as one more part does
_FIRST_FEED, _STEP = 1 << 12, 1 << 16


class Part(NamedTuple):
    """Some of a stream's content, and the bytes of the container that stand for it."""

    plain: bytes
    places: list[tuple[int, int]]  # offsets and lengths, in order
    notes: bytes | None = None  # for `deflate.rebuild`; None if the content is there as it is
    window: int = 0


Stream = Iterable[Part]
NOTHING: Stream = ()  # yield it after passing over many bytes, so that they need not be kept


class Allowance:
    """How much more may be inflated, at all depths. It grows as the outermost container is read."""

    def __init__(self) -> None:
        self.left = 0

    def earn(self, size: int) -> None:
        self.left = min(MAX_CONTENT, max(self.left, 0) + size * MAX_RATIO)

    def spend(self, size: int) -> None:
        self.left -= size + _PART_COST


class Cursor:
    """Reads a container that comes in chunks. `position` may go back as far as the chunks are held."""

    def __init__(
        self,
        chunks: Iterator[bytes],
        offset: int,
        allowance: Allowance,
        is_outermost: bool,
        pool: "Executor | None",
    ) -> None:
        self.position = self.start = self.end = offset
        self.held: deque[bytes] = deque()  # from `start` to `end`
        self.allowance = allowance
        self.is_outermost = is_outermost
        self.pool = pool
        self.hint = 0  # at the encoder of its streams
        self._chunks = chunks

    def pull(self) -> bool:
        """Hold one more chunk, if there is one."""
        chunk = next(self._chunks, None)
        if chunk is None:
            return False
        self.held.append(chunk)
        self.end += len(chunk)
        if self.is_outermost:
            self.allowance.earn(len(chunk))
        return True

    def release(self) -> bytes:
        self.start += len(self.held[0])
        return self.held.popleft()

    def peek(self, size: int) -> bytes:
        """Less only at the end."""
        while self.end < self.position + size and self.pull():
            pass
        found, at = [], self.position - self.start
        for chunk in self.held:
            if at < len(chunk) and at + size > 0:
                found.append(chunk[max(at, 0) : at + size])
            at -= len(chunk)
        return b"".join(found)

    def read(self, size: int) -> bytes:
        data = self.peek(size)
        self.position += len(data)
        return data

    def find(self, mark: bytes) -> Generator[Stream, None, bool]:
        """Go to the next `mark`, if there is one."""
        size = 256
        while (at := (ahead := self.peek(size)).find(mark)) < 0:
            if len(ahead) < size:
                return False
            self.position += size - len(mark) + 1
            size = min(4 * size, _STEP)
            yield NOTHING
        self.position += at
        return True


def stored(cursor: Cursor, size: int) -> Iterator[Part]:
    while size and (data := cursor.read(min(size, _STEP))):
        size -= len(data)
        yield Part(data, [(cursor.position - len(data), len(data))])


def stored_until(cursor: Cursor, ending: re.Pattern[bytes], longest: int) -> Iterator[Part]:
    """Up to the first match of `ending`, which has at most `longest` bytes."""
    while ahead := cursor.peek(_STEP + longest):
        match = ending.search(ahead)
        yield from stored(cursor, min(match.start(), _STEP) if match else _STEP)
        if match and match.start() <= _STEP:
            return


def inflated(cursor: Cursor, runs: Iterable[int] = (1 << 62,)) -> Generator[Part, None, bool]:
    """The deflate stream at the cursor, which is left after the last part. Returns whether that ends the stream.

    A stream that is interrupted comes in `runs`, each a length. Taking one moves the cursor to its start.
    """
    splitter = deflate.Splitter(cursor.hint, cursor.pool)
    fed: deque[tuple[int, int]] = deque()
    end, window = cursor.position, 0
    for plain, notes, length in _segments(splitter, _feed(cursor, runs, fed)):
        places = _take(fed, length)
        end = sum(places[-1]) if places else end
        cursor.allowance.spend(len(plain))
        yield Part(plain, places, notes, window)
        window = min(window + len(plain), WINDOW)
    if splitter.eof:
        cursor.position, cursor.hint = end, splitter.hint
        return True
    cursor.allowance.spend(16 * (cursor.position - end))  # or false starts could each take a segment's time
    cursor.position = end
    return False


def _segments(splitter: deflate.Splitter, feed: Iterator[bytes]) -> Iterator[deflate.Segment]:
    for data in feed:  # whose errors are not the stream's, and must not pass for the file's end
        try:
            yield from splitter.feed(data)
        except CorruptDataError:
            break
        if splitter.eof:
            return
    yield from splitter.overdue()


def _feed(cursor: Cursor, runs: Iterable[int], fed: deque[tuple[int, int]]) -> Iterator[bytes]:
    size = _FIRST_FEED
    for left in runs:
        while left:
            offset = cursor.position
            if not (data := cursor.read(min(left, size))):
                return
            if fed and sum(fed[-1]) == offset:
                fed[-1] = fed[-1][0], fed[-1][1] + len(data)
            else:
                fed.append((offset, len(data)))
            left, size = left - len(data), min(2 * size, _STEP)
            yield data


def _take(fed: deque[tuple[int, int]], size: int) -> list[tuple[int, int]]:
    places = []
    while size:
        offset, length = fed.popleft()
        if length > size:
            fed.appendleft((offset + size, length - size))
        places.append((offset, min(length, size)))
        size -= places[-1][1]
    return places
