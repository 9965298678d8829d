"""Bytes that can be read only once, front to back, with a look ahead."""

from collections.abc import Iterable, Iterator

from .member import TruncatedError

PIECE = 1 << 18  # a good size for the pieces that make up a stream


class Stream:
    """Takes no piece before it is needed, so all that came before an error can be read."""

    def __init__(self, pieces: Iterable[bytes]) -> None:
        self._pieces = filter(None, pieces)
        self._held = b""
        self._at = 0

    def read(self, size: int) -> bytes:
        """Fewer bytes only at the end."""
        data = self._held[self._at : self._at + size]
        self._at += len(data)
        if len(data) == size:
            return data
        parts = [data]
        size -= len(data)
        while size and (part := self.some(size)):
            parts.append(part)
            size -= len(part)
        return b"".join(parts)

    def some(self, most: int = PIECE) -> bytes:
        """What is at hand; nothing only at the end."""
        if self._at == len(self._held):
            self._held, self._at = next(self._pieces, b""), 0
        data = self._held[self._at : self._at + most]
        self._at += len(data)
        return data

    def step_back(self, size: int) -> None:
        """Into what `some` has just returned."""
        self._at -= size

    def peek(self, size: int) -> bytes:
        missing = self._at + size - len(self._held)
        if missing > 0:
            parts = [self._held[self._at :]]
            try:
                while missing > 0 and (part := next(self._pieces, b"")):
                    parts.append(part)
                    missing -= len(part)
            except TruncatedError as error:  # it is for whoever reads that far
                self._pieces = filter(None, _raising(error))
            self._held, self._at = b"".join(parts), 0
        return self._held[self._at : self._at + size]

    def skip(self, size: int) -> int:
        """Returns how many bytes were not there."""
        while size and (part := self.some(size)):
            size -= len(part)
        return size

    def skip_zeros(self, most: int) -> int:
        """Returns how many there were."""
        count, step = 0, 16
        while count < most and (part := self.some(step)):
            if part != bytes(len(part)):
                self.step_back(rest := len(part.lstrip(b"\0")))
                return count + len(part) - rest
            count, step = count + len(part), min(4 * step, PIECE)
        return count


def _raising(error: Exception) -> Iterator[bytes]:
    yield b""
    raise error
