"""A recipe: the steps that rebuild one chunk of a container from pieces. docs/format/containers.md has the bytes."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

from .. import varint
from ..errors import CorruptDataError
from ..registry import by_name
from . import deflate
from .deflate import WINDOW

MAX_CONTENT = 64 << 20  # of one recipe's pieces
MAX_PLAN = 24 << 20
MAX_STEPS = 1 << 18
_MAX_OVERHANG = 8 << 20  # rebuilt bytes that belong to the chunks on either side
_OWN_INLINE = 256  # up to here, a record for them costs more than it saves

COPY_OWN, COPY_PIECES, DEFLATE_OWN, DEFLATE_PIECES, EMIT = range(5)
_ZSTD = by_name("zstd")


class Piece:
    """A chunk of a file, or of what a container wraps. It has a recipe if it is part of a container itself."""

    __slots__ = ("content", "recipe")

    def __init__(self, content: bytes, recipe: "Recipe | None" = None) -> None:
        self.content = content
        self.recipe = recipe

    def walk(self, seen: set["Piece"]) -> Iterator["Piece"]:
        """This piece and those that it is made of, at every depth; but for those that were `seen` before."""
        if self not in seen:
            seen.add(self)
            yield self
            for piece in self.recipe.pieces if self.recipe else ():
                yield from piece.walk(seen)

    def rebuilds(self) -> bool:
        """Whether the recipe gives back the content, if those of its pieces do."""
        assert self.recipe
        try:
            parts = [piece.content for piece in self.recipe.pieces]
            return follow(self.recipe.payload, len(self.content), parts) == self.content
        except CorruptDataError:
            return False


class Recipe(NamedTuple):
    kind: int
    payload: bytes
    pieces: Sequence[Piece]


class Range(NamedTuple):
    """Some wrapped bytes: a range in pieces that follow each other, or a few bytes that have no piece."""

    pieces: Sequence[Piece] | bytes
    start: int
    size: int


class RecipeWriter:
    def __init__(self) -> None:
        self._own = bytearray()
        self._pieces: list[Piece] = []
        self._places: dict[Piece, int] = {}  # its offset in all the pieces
        self._size = self._cursor = 0
        self._steps: list[tuple[int, int, int]] = []
        self._segments: list[tuple[int, int, int]] = []
        self._notes: list[bytes] = []
        self._emitted = self._rebuilt = 0

    def literal(self, data: bytes) -> None:
        if data:
            self._own += data
            self._steps.append((COPY_OWN, 0, len(data) + 1))

    def copy(self, source: Range) -> None:
        self._take(COPY_OWN, source, 0)

    def deflate(self, source: Range, window: int, notes: bytes, length: int) -> None:
        """The window lies before the source's start."""
        self._take(DEFLATE_OWN, source, window)
        self._segments.append((window, length, len(notes)))
        self._notes.append(notes)
        self._emitted, self._rebuilt = 0, length

    def emit(self, start: int, size: int) -> None:
        """Of what the last `deflate` made."""
        self._steps.append((EMIT, start - self._emitted, 0 if start + size == self._rebuilt else size))
        self._emitted = start + size

    def finish(self, kind: int) -> Recipe:
        own, pieces = bytes(self._own), self._pieces
        has_own_piece = len(own) > _OWN_INLINE
        if has_own_piece:
            own, pieces = b"", [Piece(own), *pieces]
        columns = *zip(*self._steps, strict=True), *zip(*self._segments, strict=True)
        plan = b"".join(
            [varint.pack(2 * len(self._steps) + has_own_piece)]
            + [varint.pack(*column) for column in columns]
            + [*self._notes, own]
        )
        packed = _ZSTD.encode(plan, 12) if 64 < len(plan) <= MAX_PLAN else plan
        payload = varint.pack(len(plan)) + packed if len(packed) + 2 < len(plan) else b"\0" + plan
        return Recipe(kind, payload, pieces)

    def _take(self, step: int, source: Range, window: int) -> None:
        pieces, start, size = source
        if isinstance(pieces, bytes):
            self._own += pieces[start - window : start + size]
            self._steps.append((step, 0, size + 1))
            return
        for piece in pieces:
            if piece not in self._places:
                self._places[piece] = self._size
                self._pieces.append(piece)
                self._size += len(piece.content)
        at = self._places[pieces[0]] + start
        jump, self._cursor = at - self._cursor, at + size
        fills_piece = size and start + size == len(pieces[0].content)
        self._steps.append((step + 1, jump, 0 if fills_piece else size + 1))


class _Joined:
    """Byte strings, read as if they were one."""

    def __init__(self, parts: Sequence[bytes]) -> None:
        self._parts = parts
        self._ends = list(accumulate(map(len, parts)))
        self.size = self._ends[-1] if parts else 0
        self.cursor = 0

    def rest_of_part(self) -> int:
        if self.cursor >= self.size:
            raise CorruptDataError("a recipe reads past its pieces")
        return self._ends[bisect_right(self._ends, self.cursor)] - self.cursor

    def range(self, start: int, end: int) -> bytes:
        if not 0 <= start <= end <= self.size:
            raise CorruptDataError("a recipe reads past its pieces")
        found = []
        number = bisect_right(self._ends, start)
        while start < end:
            first = self._ends[number] - len(self._parts[number])
            found.append(self._parts[number][start - first : end - first])
            start, number = self._ends[number], number + 1
        return b"".join(found)


class _Plan(NamedTuple):
    steps: Iterator[tuple[int, int, int]]
    segments: Iterator[tuple[int, int, bytes]]
    own: bytes | None  # None if the first piece holds them


def _read_plan(payload: bytes, made: int) -> _Plan:
    """The limits follow the size that is `made`, or thousands of tiny recipes could each take the longest."""
    most_bytes, most_steps = min(MAX_PLAN, 16 * made + 1024), min(MAX_STEPS, made // 4 + 16)
    (size,), at = varint.unpack(payload, 0, 1)
    if size > most_bytes:
        raise CorruptDataError(f"a recipe declares {size} bytes; the limit is {most_bytes}")
    plan = _ZSTD.decode(payload[at:], size) if size else payload[at:]
    (lead,), at = varint.unpack(plan, 0, 1)
    count, has_own_piece = divmod(lead, 2)
    if count > most_steps:
        raise CorruptDataError(f"a recipe has {count} steps; the limit is {most_steps}")
    steps, at = varint.unpack(plan, at, 3 * count)
    kinds = steps[:count]
    segments = kinds.count(DEFLATE_OWN) + kinds.count(DEFLATE_PIECES)
    shapes, at = varint.unpack(plan, at, 3 * segments)
    ends = list(accumulate(shapes[2 * segments :], initial=at))
    if ends[-1] > len(plan) or max(kinds, default=0) > EMIT:
        raise CorruptDataError("a recipe is malformed")
    notes = (plan[ends[number] : ends[number + 1]] for number in range(segments))
    return _Plan(
        zip(kinds, steps[count:], steps[2 * count :], strict=False),
        zip(shapes, shapes[segments:], notes, strict=False),
        None if has_own_piece else plan[ends[-1] :],
    )


def follow(payload: bytes, size: int, pieces: Sequence[bytes]) -> bytes:
    """Return exactly `size` bytes, or raise CorruptDataError. The work is bounded by the sizes of the arguments."""
    steps, segments, own = _read_plan(payload, size)
    sources = (_Joined(pieces[:1]), _Joined(pieces[1:])) if own is None else (_Joined([own]), _Joined(pieces))
    content = sources[0].size + sources[1].size
    if content > MAX_CONTENT:
        raise CorruptDataError(f"a recipe's pieces hold {content} bytes; the limit is {MAX_CONTENT}")
    may_read, may_make, missing = 3 * content, size + min(_MAX_OVERHANG, 4 * content + 1024), size
    output = []
    rebuilt, emitted = b"", 0
    for step, jump, length in steps:
        if step == EMIT:
            start = emitted + jump
            emitted = start + length if length else len(rebuilt)
            if not start <= emitted <= len(rebuilt):
                raise CorruptDataError("a recipe reads past what it has rebuilt")
            data = rebuilt[start:emitted]
        elif step == COPY_OWN or step == COPY_PIECES:
            data = _read(sources[step], jump, length, 0)[1]
        else:
            window, stream_length, notes = next(segments)
            if step == DEFLATE_OWN:
                jump += window
            history, plain = _read(sources[step - DEFLATE_OWN], jump, length, window)
            may_read, may_make = may_read - window - len(plain), may_make - stream_length
            if window > WINDOW or may_read < 0 or may_make < 0:
                raise CorruptDataError("a recipe rebuilds far more than it needs")
            rebuilt, emitted = deflate.rebuild(notes, history, plain, stream_length), 0
            continue
        output.append(data)
        if (missing := missing - len(data)) < 0:
            break
    if missing:
        raise CorruptDataError(f"a recipe does not make the {size} bytes that were declared")
    return b"".join(output)


def _read(source: _Joined, jump: int, length: int, window: int) -> tuple[bytes, bytes]:
    source.cursor = start = source.cursor + jump
    source.cursor += length - 1 if length else source.rest_of_part()
    return source.range(start - window, start) if window else b"", source.range(start, source.cursor)
