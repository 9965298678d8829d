"""Decompression as a stream. No input, however small, makes it hold more than a window and a buffer."""

import bz2
import io
import lzma
import re
import zlib
from collections.abc import Callable
from typing import Any, Protocol

from sqcodecs.algorithms.zstd import library as zstd

from .member import ArchiveError, Read, TruncatedError

_WINDOW_LOG = 30
_BUFFER = 1 << 18
LZMA_MEMORY = (1 << _WINDOW_LOG) + (1 << 20)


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


def new_zstd() -> Decompressor:
    decompressor: Decompressor = zstd.ZstdDecompressor(
        options={zstd.DecompressionParameter.window_log_max: _WINDOW_LOG}
    )
    return decompressor


_FORMATS: dict[bytes, Callable[[], Decompressor]] = {
    rb"\x1f\x8b\x08": lambda: Deflate(31),
    rb"BZh[1-9]": bz2.BZ2Decompressor,
    rb"\xfd7zXZ\0": lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ, LZMA_MEMORY),
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": new_zstd,  # pzstd starts with a skippable frame
}


def decompressor_for(start: bytes) -> Callable[[], Decompressor] | None:
    return next((new for magic, new in _FORMATS.items() if re.match(magic, start)), None)


def inflate(read: Read, new: Callable[[], Decompressor], start: bytes = b"", buffer: int = _BUFFER) -> Read:
    """Decompress `start` and all that follows it. Several streams in a row count as one."""
    return io.BufferedReader(_Inflater(read, new, start), buffer).read


class _Inflater(io.RawIOBase):
    def __init__(self, read: Read, new: Callable[[], Decompressor], start: bytes) -> None:
        self._read = read
        self._new = new
        self._state = new()
        self._waiting = start

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        output = b""
        while not output:
            if self._state.eof and not self._start_next_stream():
                return 0
            data, self._waiting = self._waiting, b""
            if not data and self._state.needs_input and not (data := self._read(_BUFFER)):
                raise TruncatedError
            try:
                output = self._state.decompress(data, len(buffer))
            except (OSError, zlib.error, lzma.LZMAError, zstd.ZstdError) as error:
                if "memory" in str(error).lower():
                    raise ArchiveError("its compression window is past the limit of 1 GiB") from None
                raise ArchiveError(f"its compressed data is damaged ({error})") from None
        buffer[: len(output)] = output
        return len(output)

    def _start_next_stream(self) -> bool:
        data = self._state.unused_data.lstrip(b"\0")  # tapes and xz pad with zeros
        while not data:
            if not (more := self._read(_BUFFER)):
                return False
            data = more.lstrip(b"\0")
        self._state, self._waiting = self._new(), data
        return True
