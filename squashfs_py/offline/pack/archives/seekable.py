"""The formats that cannot be read from front to back."""

import os
import re
from collections.abc import Callable, Iterator
from typing import BinaryIO, NamedTuple, Protocol

from sqcodecs.frame.header import MAGIC as SQ_MAGIC

from .member import Member
from .sevenzip import reader as sevenzip
from .sq import SqReader
from .squashfs import image
from .squashfs.reader import SquashfsReader
from .zip import reader as zip_format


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
    Format("a zip", zip_format.MAGIC, zip_format.ZipReader),
    Format("a SquashFS image", b"hsqs|sqsh", SquashfsReader),
    Format("a 7z", re.escape(sevenzip.MAGIC), sevenzip.SevenZipReader),
    Format("a .sq file", re.escape(SQ_MAGIC), SqReader),
)
_MAX_PREFIX = 8 << 20


def format_of(start: bytes) -> Format | None:
    return next((each for each in FORMATS if re.match(each.magic, start)), None)


def embedded_in(file: BinaryIO) -> Reader | None:
    """An archive that ends a file which starts as something else, such as an AppImage."""
    end = file.seek(0, os.SEEK_END)
    file.seek(0)
    prefix = file.read(_MAX_PREFIX)
    if (start := image.find(prefix, end)) is not None:
        return SquashfsReader(file, start)
    if (start := sevenzip.find(prefix, end)) is not None:
        return sevenzip.SevenZipReader(file, start)
    return zip_format.ZipReader(file) if zip_format.ends(file) else None
