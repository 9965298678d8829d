"""The formats that cannot be read from front to back."""

import re
from collections.abc import Callable, Iterator
from typing import BinaryIO, NamedTuple, Protocol

from . import zip as zip_format
from .member import Member


class Reader(Protocol):
    @property
    def total_bytes(self) -> int | None:
        """Of the files, for a progress bar."""

    def members(self) -> Iterator[Member]: ...


class Format(NamedTuple):
    name: str
    magic: bytes  # a pattern for the first bytes
    open: Callable[[BinaryIO], Reader]


FORMATS = (Format("a zip", b"|".join(map(re.escape, zip_format.MAGICS)), zip_format.ZipReader),)


def format_of(start: bytes) -> Format | None:
    return next((each for each in FORMATS if re.match(each.magic, start)), None)
