"""What the archive readers yield, and how they fail."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from ....errors import StoreError
from ....index.rows import Inode

MAX_PATH = 4095
NOBODY = 65534
_WINDOWS_EPOCH = 116444736 * 10**9  # 1970, in its units of 100 ns


class ArchiveError(StoreError):
    """The archive cannot be read any further. The message says why, without its path."""


class TruncatedError(ArchiveError):
    """It ends too soon. All that came before is sound."""

    def __init__(self) -> None:
        super().__init__("the archive is cut short")


class DoubtfulEnd(Exception):
    """Raised after the last member. They count, but there may have been others."""


Read = Callable[[int], bytes]  # returns fewer bytes only at the end


class Member(NamedTuple):
    """Valid until the next one is asked for."""

    path: bytes  # as the archive spells it
    inode: Inode  # its values are not checked yet
    xattrs: Mapping[bytes, bytes] = {}
    hard_link: bytes | None = None  # the path of an earlier member
    chunks: Callable[[int], Iterable[tuple[int, bytes]]] = lambda chunk_size: ()
    problem: str = ""  # why it cannot be packed
    identity: int | None = None  # equal among the names of one file, where each of them can give its data
    warnings: Sequence[str] = ()  # what is lost or guessed, though it is packed
    other_paths: Sequence[bytes] = ()  # hard links to it that have no member of their own
    is_salvaged: bool = False  # its type and mode are guesses, so it replaces nothing that the store had


def exactly(read: Read, size: int) -> bytes:
    data = read(size)
    if len(data) != size:
        raise TruncatedError
    return data


def device_number(major: int, minor: int) -> int | None:
    """As Linux packs it into 32 bits, if it fits."""
    return None if major >> 12 or minor >> 20 else minor & 0xFF | major << 8 | minor >> 8 << 20


def from_windows_time(ticks: int) -> int:
    return (ticks - _WINDOWS_EPOCH) * 100


def cut_chunks(read: Read, spans: Iterable[tuple[int, int]], chunk_size: int) -> Iterator[tuple[int, bytes]]:
    """Read a file's data, given as offsets and lengths in order, into chunks without the hole at their end."""
    position = filled = 0
    pieces: list[bytes] = []
    for offset, length in spans:
        while length:
            here, start = divmod(offset, chunk_size)
            if here != position:
                if pieces:
                    yield position, b"".join(pieces)
                position, filled, pieces = here, 0, []
            if start > filled:
                pieces.append(bytes(start - filled))
            count = min(length, chunk_size - start)
            pieces.append(exactly(read, count))
            filled, offset, length = start + count, offset + count, length - count
    if pieces:
        yield position, b"".join(pieces)
