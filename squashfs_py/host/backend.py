"""The one seam to the packs. Nothing above it knows of files or descriptors; nothing below it knows of records."""

import errno
from collections.abc import Sequence
from typing import Protocol

_SECTOR = 4096
_TRIES = 3
_FILLER = b"(a bad sector)\n " * (_SECTOR // 16)  # not zeros, which could be what was there


class RemoteError(OSError):
    """A server is dead, or refuses. That says nothing about what it holds."""


def is_bad_medium(error: OSError) -> bool:
    """Whether the disk refused these bytes, rather than the machine running short of something."""
    return error.errno in (errno.EIO, errno.EBADMSG, errno.EUCLEAN) and not isinstance(error, RemoteError)


def pack_name(number: int) -> str:
    return f"{number:06d}.pack"


class Source(Protocol):
    """Safe to call from several threads.

    A pack that is not there is DamagedError. Any other failure is OSError, and says nothing about the pack.
    """

    def numbers(self) -> list[int]:
        """In rising order."""

    def size(self, number: int) -> int: ...

    def read(self, number: int, offset: int, length: int) -> bytes:
        """Fewer bytes only at the pack's end."""

    def skip_hole(self, number: int, offset: int) -> int:
        """Where there may be something other than zeros, from `offset` on."""

    def heal(self, number: int, offset: int = 0, length: int | None = None) -> bool:
        """Check those bytes against their parity, if any. Returns whether reads now give some of them healed."""


class Backend(Source, Protocol):
    def create(self, number: int, header: bytes) -> None:
        """Name and header are durable on return. After a failure the pack is gone, if that can be had."""

    def append(self, number: int, offset: int, parts: Sequence[bytes]) -> None:
        """`offset` is the pack's end. After a failure it is cut back to there, if that can be had."""

    def sync(self, number: int) -> None: ...

    def seal(self, number: int, size: int) -> None:
        """Nothing more is appended. What lies past `size` is cut off, if that can be had."""

    def remove(self, number: int) -> None: ...


class AroundBadSectors:
    """For check and repair, which must get past what the disk refuses for good. It then fails its hash."""

    def __init__(self, source: Source) -> None:
        self.numbers = source.numbers
        self.size = source.size
        self.skip_hole = source.skip_hole
        self.heal = source.heal
        self._read = source.read

    def read(self, number: int, offset: int, length: int) -> bytes:
        if (data := self._try(number, offset, length, 1)) is not None:
            return data
        parts, end = [], min(offset + length, self.size(number))
        while offset < end:
            step = min(end - offset, _SECTOR - offset % _SECTOR)
            parts.append(self._try(number, offset, step, _TRIES) or _FILLER[:step])
            offset += step
        return b"".join(parts)

    def _try(self, number: int, offset: int, length: int, tries: int) -> bytes | None:
        for _ in range(tries):
            try:
                return self._read(number, offset, length)
            except OSError as error:
                if not is_bad_medium(error):
                    raise
        return None
