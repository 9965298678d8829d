"""The formats that cannot be read from front to back."""

import os
import re
from collections.abc import Callable, Iterator
from typing import BinaryIO, NamedTuple, Protocol

from . import zip as zip_format
from .member import Member
from .squashfs import image
from .squashfs.reader import SquashfsReader


class Reader(Protocol):
    @property
    def total_bytes(self) -> int | None:
        """Of the files, for a progress bar."""

    def members(self) -> Iterator[Member]: ...


class Format(NamedTuple):
    name: str
    magic: bytes  # a pattern for the first bytes
    open: Callable[[BinaryIO], Reader]


FORMATS = (
    Format("a zip", b"|".join(map(re.escape, zip_format.MAGICS)), zip_format.ZipReader),
    Format("a SquashFS image", b"hsqs|sqsh", SquashfsReader),
)
_MAX_PREFIX = 8 << 20


def format_of(start: bytes) -> Format | None:
    return next((each for each in FORMATS if re.match(each.magic, start)), None)


def embedded_in(file: BinaryIO) -> Reader | None:
    """An archive that ends a file which starts as something else, such as an AppImage. Else `file` stays put."""
    if not file.seekable():
        return None
    position, end = file.tell(), file.seek(0, os.SEEK_END)
    file.seek(0)
    prefix = file.read(_MAX_PREFIX)
    file.seek(position)
    start = image.find(prefix, end)
    return None if start is None else SquashfsReader(file, start)
