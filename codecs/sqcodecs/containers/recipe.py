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
_RECIPE_WORK, _STEP_WORK, _PLAN_WORK = 1024, 128, 4  # each as long as deflating this many bytes
_STRETCHES = 8  # for each piece and for each step that takes from them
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


class Stretch(NamedTuple):
    """Of one of a recipe's pieces."""

    piece: int  # its position among them; -1 for own bytes that are in the plan
    start: int
    end: int


class Rebuilt(NamedTuple):
    """A segment, as a recipe asks for it."""

    notes: bytes
    window: tuple[Stretch, ...]
    plain: tuple[Stretch, ...]
    length: int


class Output(NamedTuple):
    """Some of a chunk's bytes: those of the last segment from `start` to `end`."""

    start: int
    end: int


class _Source:
    """Pieces, read as if they were one."""

    def __init__(self, first: int, sizes: Sequence[int]) -> None:
        self._first = first
        self._bounds = list(accumulate(sizes, initial=0))
        self._cursor = 0
        self._stretches_left = _STRETCHES * len(sizes)
        self.size = self._bounds[-1]

    def take(self, jump: int, length: int, window: int) -> tuple[tuple[Stretch, ...], tuple[Stretch, ...]]:
        """The window, and what follows it."""
        start = self._cursor + jump
        self._stretches_left += _STRETCHES
        if not window <= start <= self.size - (length - 1 if length else 1):
            raise CorruptDataError("a recipe reads past its pieces")
        self._cursor = start + length - 1 if length else self._bounds[bisect_right(self._bounds, start)]
        return self._stretches(start - window, start) if window else (), self._stretches(start, self._cursor)

    def _stretches(self, start: int, end: int) -> tuple[Stretch, ...]:
        found = []
        number = bisect_right(self._bounds, start) - 1
        while start < end:
            low, high = self._bounds[number], self._bounds[number + 1]
            found.append(Stretch(self._first + number, start - low, min(end, high) - low))
            start, number = high, number + 1
        self._stretches_left -= len(found)
        if self._stretches_left < 0:
            raise CorruptDataError("a recipe takes too many stretches of its pieces")
        return tuple(found)


class _Plan(NamedTuple):
    size: int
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
        len(plan),
        zip(kinds, steps[count:], steps[2 * count :], strict=False),
        zip(shapes, shapes[segments:], notes, strict=False),
        None if has_own_piece else plan[ends[-1] :],
    )


def follow(payload: bytes, size: int, pieces: Sequence[bytes]) -> bytes:
    """Return exactly `size` bytes, or raise CorruptDataError. The work is bounded by the sizes of the arguments."""
    plan = _read_plan(payload, size)
    contents = [*pieces, plan.own or b""]

    def read(stretches: tuple[Stretch, ...]) -> bytes:
        return b"".join([contents[piece][start:end] for piece, start, end in stretches])

    output = []
    rebuilt = b""
    for action in _actions(plan, size, list(map(len, pieces))):
        if isinstance(action, Rebuilt):
            rebuilt = deflate.rebuild(action.notes, read(action.window), read(action.plain), action.length)
        else:
            source = contents[action.piece] if isinstance(action, Stretch) else rebuilt
            output.append(source[action.start : action.end])
    return b"".join(output)


def actions(payload: bytes, size: int, piece_sizes: Sequence[int]) -> Iterator[Stretch | Rebuilt | Output]:
    """What following a recipe would do, without doing it. A stretch is put out as it is."""
    return _actions(_read_plan(payload, size), size, piece_sizes)


def work_of(payload: bytes, size: int, piece_sizes: Sequence[int], most: int) -> int:
    """What following a recipe takes, in bytes to deflate. Counting stops once that is past `most`."""
    plan = _read_plan(payload, size)
    work = _RECIPE_WORK + plan.size * _PLAN_WORK
    for action in _actions(plan, size, piece_sizes):
        work += _STEP_WORK
        if isinstance(action, Rebuilt):
            work += sum([end - start + _STEP_WORK for _, start, end in (*action.window, *action.plain)])
        if work > most:
            break
    return work


def _actions(plan: _Plan, size: int, piece_sizes: Sequence[int]) -> Iterator[Stretch | Rebuilt | Output]:
    if plan.own is None:
        sources = _Source(0, piece_sizes[:1]), _Source(1, piece_sizes[1:])
    else:
        sources = _Source(-1, [len(plan.own)]), _Source(0, piece_sizes)
    content = sources[0].size + sources[1].size
    if content > MAX_CONTENT:
        raise CorruptDataError(f"a recipe's pieces hold {content} bytes; the limit is {MAX_CONTENT}")
    may_read, may_make, missing = 3 * content, size + min(_MAX_OVERHANG, 4 * content + 1024), size
    segment, emitted = Rebuilt(b"", (), (), 0), 0
    for step, jump, length in plan.steps:
        parts: Sequence[Stretch | Output]
        if step == EMIT:
            start = emitted + jump
            emitted = start + length if length else segment.length
            if not start <= emitted <= segment.length:
                raise CorruptDataError("a recipe reads past what it has rebuilt")
            parts = [Output(start, emitted)]
        elif step == COPY_OWN or step == COPY_PIECES:
            parts = sources[step].take(jump, length, 0)[1]
        else:
            window, stream_length, notes = next(plan.segments)
            if step == DEFLATE_OWN:
                jump += window
            history, plain = sources[step - DEFLATE_OWN].take(jump, length, window)
            may_read -= window + sum([end - start for _, start, end in plain])
            may_make -= stream_length
            if window > WINDOW or may_read < 0 or may_make < 0:
                raise CorruptDataError("a recipe rebuilds far more than it needs")
            segment, emitted = Rebuilt(notes, history, plain, stream_length), 0
            yield segment
            continue
        for part in parts:
            missing -= part.end - part.start
        if missing < 0:
            break
        yield from parts
    if missing:
        raise CorruptDataError(f"a recipe does not make the {size} bytes that were declared")
