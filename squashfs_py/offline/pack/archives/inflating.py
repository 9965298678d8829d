"""Libraries' decompressors as streams. No input, however small, makes one hold more than a window and a buffer."""

import lzma
import sys
import threading
import zlib
from collections.abc import Callable, Iterator
from typing import Protocol

import inflate64

from sqcodecs.algorithms.zstd import library as zstd

from .member import ArchiveError, TruncatedError
from .stream import PIECE, Stream

_WINDOW_LOG = 30
LZMA_MEMORY = (1 << _WINDOW_LOG) + (1 << 20)
UNKNOWN_LZMA_SIZE = b"\xff" * 8
_FIRST_PIECE = 1 << 10  # what a short stream leaves unused gets copied, so start small


class Decompressor(Protocol):
    @property
    def eof(self) -> bool: ...
    @property
    def needs_input(self) -> bool: ...
    @property
    def unused_data(self) -> bytes: ...
    def decompress(self, data: bytes, max_length: int) -> bytes: ...


class Deflate:
    """zlib, behaving as the other libraries' decompressors do."""

    def __init__(self, window_bits: int) -> None:
        self.eof = False
        self.needs_input = True
        self.unused_data = b""
        self._state = zlib.decompressobj(window_bits)

    def decompress(self, data: bytes, max_length: int) -> bytes:
        state = self._state
        output = state.decompress(state.unconsumed_tail + data, max_length)
        self.eof, self.unused_data = state.eof, state.unused_data
        self.needs_input = not state.unconsumed_tail and len(output) < max_length
        return output


class Deflate64:
    """inflate64 has no limit on output, and a byte can become 29,000, so it gets little at a time."""

    # It also never lets go of an object that it was given, so it is always given one of these.
    _FEEDS = tuple(bytearray(1 << bits) for bits in range(11))
    _FEEDING = threading.Lock()

    def __init__(self) -> None:
        self.eof = False
        self.needs_input = True
        self.unused_data = b""  # the library does not tell
        self._state = inflate64.Inflater()
        self._input = self._output = memoryview(b"")

    def decompress(self, data: bytes, max_length: int) -> bytes:
        if data:
            self._input = memoryview(bytes(self._input) + data)
        while self._input and not self._output and not self._state.eof:
            feed = self._FEEDS[min(len(self._input).bit_length(), len(self._FEEDS)) - 1]
            with self._FEEDING:
                feed[:], self._input = self._input[: len(feed)], self._input[len(feed) :]
                self._output = memoryview(self._state.inflate(feed))
        output, self._output = bytes(self._output[:max_length]), self._output[max_length:]
        self.eof = self._state.eof and not self._output
        self.needs_input = not self._input and not self._output
        return output


def new_zstd() -> Decompressor:
    decompressor: Decompressor = zstd.ZstdDecompressor(
        options={zstd.DecompressionParameter.window_log_max: _WINDOW_LOG}
    )
    return decompressor


def new_lzma() -> Decompressor:
    """For a `.lzma` file: five bytes of settings, eight of size, and the data."""
    return lzma.LZMADecompressor(lzma.FORMAT_ALONE, LZMA_MEMORY)


def new_xz() -> Decompressor:
    return lzma.LZMADecompressor(lzma.FORMAT_XZ, LZMA_MEMORY)


def damaged(cause: object) -> ArchiveError:
    return ArchiveError(f"its compressed data is damaged ({cause})")


def inflated(
    source: Stream, state: Decompressor, data: bytes = b"", most: int = sys.maxsize
) -> Iterator[bytes]:
    """One compressed stream, which starts with `data` and goes on in `source`. What follows it stays there."""
    step = _FIRST_PIECE
    while most and not state.eof:
        if not data and state.needs_input:
            if not (data := source.some(step)):
                raise TruncatedError
            step = min(4 * step, PIECE)
        try:
            output = state.decompress(data, min(most, PIECE))
        except (OSError, RuntimeError, ValueError, zlib.error, lzma.LZMAError, zstd.ZstdError) as error:
            if "memory" in str(error).lower():
                raise ArchiveError("its compression window is past the limit of 1 GiB") from None
            raise damaged(error) from None
        data, most = b"", most - len(output)
        yield output
    source.step_back(len(state.unused_data or b""))


def inflated_in_a_row(source: Stream, new: Callable[[], Decompressor], size: int) -> Iterator[bytes]:
    """Up to `size` bytes, from as many streams as that takes. The last need not mark its end."""
    while size:
        for piece in inflated(source, new(), most=size):
            size -= len(piece)
            yield piece
