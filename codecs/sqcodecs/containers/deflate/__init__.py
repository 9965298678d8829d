"""Takes a raw deflate stream apart into its plain data and a few notes, and rebuilds it to the bit.

Rebuilding predicts what a common encoder would make of the plain data, and the notes say where the stream
differs. So any valid stream comes back, and no zlib is involved. docs/format/deflate.md has the format.
"""

from collections import deque
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from ... import native
from ...errors import CorruptDataError, UnavailableCodecError, UnknownCodecError

if TYPE_CHECKING:
    from concurrent.futures import Executor, Future

__all__ = ["MAX_LENGTH", "MAX_PLAIN", "WINDOW", "Segment", "Splitter", "rebuild", "require_available"]

WINDOW = 1 << 15
MAX_PLAIN = 1 << 20
MAX_LENGTH = 4 << 20
_FORMAT = 1
_LATE = 16  # segments. It does not follow the cores, since their hints would then too.

_native = native.load("reflate")


class Segment(NamedTuple):
    """Stands for `length` whole bytes of a stream. It can be rebuilt without the segments around it."""

    plain: bytes
    notes: bytes
    length: int


def require_available() -> None:
    """Taking a stream apart needs the C module. Rebuilding does not."""
    if not _native:
        raise UnavailableCodecError("deflate streams cannot be taken apart without the C modules")


class Splitter:
    """Cuts one stream into segments as it arrives. The cuts do not depend on how it is fed.

    Streams in one file mostly share an encoder: pass on the `hint` of the last, to save guessing it again.
    With a pool, the notes of a long stream are made there, and segments come a fixed number late.
    """

    def __init__(self, hint: int = 0, pool: "Executor | None" = None) -> None:
        require_available()
        assert _native
        self.hint = hint
        self.eof = False
        self.unused = b""  # what followed the stream
        self._advance, self._note, self._state = _native.advance, _native.note, _native.start()
        self._pool = pool
        self._is_first = True  # which shows the encoder for the others
        self._noting: deque[tuple[bytes, Future[tuple[int, bytes]], int]] = deque()
        self._waiting = memoryview(b"")
        self._length = 0

    def feed(self, data: bytes) -> Iterator[Segment]:
        """Yield each segment once it is whole. Those yielded before a CorruptDataError stay valid."""
        if self.eof:
            self.unused += data
        else:
            self._waiting = memoryview(b"".join((self._waiting, data)) if self._waiting else data)
        return self._segments()

    def overdue(self, keep: int = 0) -> Iterator[Segment]:
        """Those that are still on the pool. Call it if the stream is cut short or invalid."""
        while len(self._noting) > keep:
            plain, noting, length = self._noting.popleft()
            self.hint, notes = noting.result()
            yield Segment(plain, notes, length)

    def _segments(self) -> Iterator[Segment]:
        while not self.eof:
            used, self.eof, plain, tokens = self._advance(self._state, self._waiting)
            self._waiting = self._waiting[used:]
            self._length += used
            if plain is None:
                self._waiting = memoryview(bytes(self._waiting))  # lets go of the caller's buffer
                return
            if self.eof:
                self.unused, self._waiting, self._state = bytes(self._waiting), memoryview(b""), None
            length, self._length = self._length, 0
            if self._pool is None or self._is_first:
                self._is_first = False
                self.hint, notes = self._note(tokens, self.hint)
                yield Segment(plain, notes, length)
            else:
                self._noting.append((plain, self._pool.submit(self._note, tokens, self.hint), length))
                yield from self.overdue(0 if self.eof else _LATE)


def rebuild(notes: bytes, window: bytes, plain: bytes, length: int) -> bytes:
    """The bytes that a segment stands for. `window` is the stream's plain data before it, up to WINDOW bytes.

    Any notes give `length` bytes or a CodecError, in bounded time. Only a hash can tell that they are right.
    """
    if not notes or not notes[0] or len(plain) > MAX_PLAIN or not 0 <= length <= MAX_LENGTH:
        raise CorruptDataError("a segment of a deflate stream is damaged")
    if notes[0] != _FORMAT:
        raise UnknownCodecError(
            f"deflate notes of format {notes[0]} are from a later release; upgrade squashfs-py"
        )
    if _native:
        stream: bytes = _native.rebuild(notes, window[-WINDOW:], plain, length)
        return stream
    from . import reference

    return reference.rebuild(notes, bytes(window[-WINDOW:]), bytes(plain), length)
