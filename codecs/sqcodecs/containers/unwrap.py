"""Takes a container apart as it streams by: each chunk gets a recipe, and what it wraps is cut into pieces."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from itertools import chain
from typing import TYPE_CHECKING

from ..algorithms.jpeg_file import LARGEST_JPEG
from ..errors import UnavailableCodecError
from . import deflate
from .deflate import WINDOW
from .formats import gzip, jpeg, pdf, png, tar, zip, zlib
from .kinds import GZIP, JPEG, PDF, PNG, TAR, ZIP, ZLIB, kind_of
from .recipe import Piece, Range, RecipeWriter
from .scanning import Allowance, Cursor, Part, Stream

if TYPE_CHECKING:
    from concurrent.futures import Executor

MAX_NESTING = 4
MAX_PIECES = 4096  # of one chunk; the streams after those go in with its literals
_TINY = 128  # and so do streams that are shorter than this
_MAX_HELD = 32 << 20  # of a container, while it gives next to no content
_MAX_PLACES = 1 << 16
_RECIPE_COST = 64  # one more record, with its header and its rows
_MOST_NOTES = 0.3  # of a chunk; a recipe that takes more is seldom won back

_SCANNERS: dict[int, Callable[[Cursor], Iterator[Stream]]] = {
    GZIP: gzip.scan,
    ZLIB: zlib.scan,
    ZIP: zip.scan,
    PNG: png.scan,
    PDF: pdf.scan,
    TAR: tar.scan,
    JPEG: jpeg.scan,
}


def unwrap(
    chunks: Iterable[bytes], kind: int, piece_size: int, offset: int = 0, pool: "Executor | None" = None
) -> Iterator[Piece]:
    """Yield a Piece for each chunk, in order. No recipe has been tried yet: see `Piece.rebuilds`.

    Streams are cut every `piece_size` bytes. With an `offset`, the chunks start there in their file, and a stream
    that began earlier stays literal. Memory is bounded, whatever the file's size.
    """
    try:
        deflate.require_available()
    except UnavailableCodecError:
        return map(Piece, chunks)
    return _Container(Cursor(iter(chunks), offset, Allowance(), True, pool), kind, piece_size, 1).chunks()


class _Span:
    """A part, and where its content has gone, once that is known."""

    __slots__ = ("length", "notes", "places", "size", "source", "start", "window")

    def __init__(self, part: Part, start: int) -> None:
        _, self.places, self.notes, self.window = part
        self.start = start  # in the stream's content
        self.size = len(part.plain)
        self.length = sum([length for _, length in part.places])
        self.source = Range(b"", 0, 0)

    def write(self, recipe: RecipeWriter, chunk: bytes, offset: int, at: int) -> int:
        """Add the literals from `at`, and those of its bytes that lie in the chunk. Returns where they end."""
        pieces, start, _ = self.source
        before, is_rebuilt = 0, False
        for place, length in self.places:
            low, high = max(place - offset, 0), min(place + length - offset, len(chunk))
            if low < high:
                recipe.literal(chunk[at:low])
                first, at = before + offset + low - place, high
                if self.notes is None:
                    recipe.copy(Range(pieces, start + first, high - low))
                else:
                    if not is_rebuilt:
                        recipe.deflate(self.source, self.window, self.notes, self.length)
                    recipe.emit(first, high - low)
                    is_rebuilt = True
            before += length
        return at


class _Container:
    def __init__(self, cursor: Cursor, kind: int, piece_size: int, depth: int) -> None:
        self._cursor = cursor
        self._kind = kind
        self._piece_size = piece_size
        self._depth = depth
        self._waiting: deque[_Span] = deque()  # for their pieces
        self._ready: deque[_Span] = deque()  # for the rest of their chunk
        self._places = 0  # of those that wait
        self._pieces = 0  # since the last chunk

    def chunks(self) -> Iterator[Piece]:
        cursor = self._cursor
        while not (yield from self._scan()) and cursor.is_outermost:
            self._ready.clear()  # past the limit on expansion: what is held stays plain
            cursor.position = cursor.end
            yield from self._chunks_before(cursor.end)
            if not cursor.pull():
                return
        yield from self._chunks_before(1 << 62)

    def _scan(self) -> Generator[Piece, None, bool]:
        """Returns False if the allowance ran out."""
        cursor = self._cursor
        for stream in _SCANNERS[self._kind](cursor):
            if stream:
                yield from self._open(stream)
                if cursor.allowance.left < 0:
                    return False
            if cursor.held and cursor.position >= cursor.start + len(cursor.held[0]):
                yield from self._chunks_before(cursor.position)
        return True

    def _open(self, stream: Stream) -> Iterator[Piece]:
        contents = self._cut(stream, LARGEST_JPEG if self._kind == JPEG else self._piece_size)
        first = next(contents, b"")
        if len(first) < (_TINY if self._pieces < MAX_PIECES else self._piece_size):
            for span in self._waiting:
                span.source = Range(first, span.start, span.size)
            self._ready += self._waiting
            self._waiting.clear()
            self._places = 0
            return
        recent: deque[Piece] = deque()
        start = end = 0  # of those, in the content
        for piece in self._pieces_of(first, contents):
            self._pieces += 1
            recent.append(piece)
            end += len(piece.content)
            start = self._place_spans(recent, start, end)
            if self._ready:
                yield from self._chunks_before(sum(self._ready[-1].places[-1]))
        self._place_spans(recent, start, end)

    def _pieces_of(self, first: bytes, rest: Iterator[bytes]) -> Iterator[Piece]:
        contents = chain([first], rest)
        kind = kind_of(first) if self._depth < MAX_NESTING and self._kind != JPEG else 0
        if not kind:
            return map(Piece, contents)
        cursor = Cursor(contents, 0, self._cursor.allowance, False, self._cursor.pool)
        return _Container(cursor, kind, self._piece_size, self._depth + 1).chunks()

    def _cut(self, stream: Stream, size: int) -> Iterator[bytes]:
        """The stream's content, as a file would be cut into chunks. Ends early at any limit."""
        cursor = self._cursor
        content, total = bytearray(), 0
        for part in stream:
            self._waiting.append(_Span(part, total))
            self._places += len(part.places)
            total += len(part.plain)
            content += part.plain
            while len(content) >= size:
                yield bytes(content[:size])
                del content[:size]
            if (
                cursor.allowance.left < 0
                or cursor.end - cursor.start > _MAX_HELD
                or self._places > _MAX_PLACES
            ):
                break
        if content:
            yield bytes(content)

    def _place_spans(self, recent: deque[Piece], start: int, end: int) -> int:
        """Give spans their pieces, as far as those have come. Returns the start of what is left in `recent`."""
        while self._waiting and self._waiting[0].start + self._waiting[0].size <= end:
            span = self._waiting.popleft()
            self._places -= len(span.places)
            while start + len(recent[0].content) <= span.start - WINDOW:
                start += len(recent.popleft().content)
            pieces: list[Piece] = []
            first, at = 0, start
            for piece in recent:
                if at < span.start + span.size and at + len(piece.content) > span.start - span.window:
                    first = first if pieces else at
                    pieces.append(piece)
                at += len(piece.content)
            if pieces:
                span.source = Range(pieces, span.start - first, span.size)
            self._ready.append(span)
        return start

    def _chunks_before(self, position: int) -> Iterator[Piece]:
        """No span that is still to come starts before `position`."""
        cursor, ready = self._cursor, self._ready
        while cursor.held or (cursor.end < position and cursor.pull()):
            offset, end = cursor.start, cursor.start + len(cursor.held[0])
            if end > position:
                return
            chunk, recipe, at = cursor.release(), RecipeWriter(), 0
            while ready and ready[0].places[0][0] < end:
                at = ready[0].write(recipe, chunk, offset, at)
                if sum(ready[0].places[-1]) > end:
                    break
                ready.popleft()
            self._pieces = 0
            made = None
            if at:
                recipe.literal(chunk[at:])
                made = recipe.finish(self._kind)
            pays = made and len(made.payload) + _RECIPE_COST < len(chunk) * _MOST_NOTES
            yield Piece(chunk, made if pays else None)
