"""The part of a header that names the files."""

import re
from collections.abc import Iterator
from itertools import repeat
from typing import NamedTuple

from .blocks import END
from .fields import Fields, HeaderError

_NO_DATA, _EMPTY_FILE, _DELETED, _NAMES, _CREATED, _ACCESSED, _MODIFIED, _ATTRIBUTES = range(14, 22)
_MAX_PROPERTIES = 256  # 7-Zip pads between them
_LONGEST_NAME = 1 << 15  # in units of UTF-16, as on Windows
_NAME = re.compile(rb"((?:[^\0].|\0[^\0]){0,%d}+)\0\0" % _LONGEST_NAME, re.DOTALL)
# On Unix, 7-Zip keeps a byte that is no UTF-8, and a backslash, as characters for private use.
_UNESCAPED = {0xEF00 + byte: 0xDC00 + byte for byte in range(0x80, 0x100)} | {0xF05C: ord("\\")}


class Entry(NamedTuple):
    name: bytes
    has_data: bool
    is_directory: bool
    is_deletion: bool  # of a file in an earlier archive
    attributes: int | None
    modified: int | None
    accessed: int | None


class Entries:
    """Can be iterated over once."""

    def __init__(self, fields: Fields) -> None:
        self._count = count = fields.count()
        found: dict[int, Fields] = {}
        for _ in range(_MAX_PROPERTIES):
            if (tag := fields.number()) == END:
                break
            found[tag] = Fields(fields.take(fields.number()))
        else:
            raise HeaderError

        def bits(tag: int, count: int) -> bytes:
            return found[tag].bits(count) if tag in found else bytes(count)

        def values(tag: int, width: int) -> Iterator[int | None]:
            return found[tag].values(count, width, may_be_external=True) if tag in found else repeat(None)

        self._no_data = bits(_NO_DATA, count)
        self.with_data = self._no_data.count(0)
        self._kinds = zip(
            *(bits(tag, count - self.with_data) for tag in (_EMPTY_FILE, _DELETED)), strict=True
        )
        self._values = zip(values(_ATTRIBUTES, 4), values(_MODIFIED, 8), values(_ACCESSED, 8), strict=False)
        self._names = found.get(_NAMES)
        if self._names:
            self._names.expect(0)
            for _ in self._spellings():
                pass
        elif count > 1:
            raise HeaderError

    def __iter__(self) -> Iterator[Entry]:
        for spelling, no_data, values in zip(self._spellings(), self._no_data, self._values, strict=False):
            is_file, is_deletion = next(self._kinds) if no_data else (1, 0)
            yield Entry(_name(spelling), not no_data, not is_file, bool(is_deletion), *values)

    def _spellings(self) -> Iterator[bytes]:
        if not self._names:
            yield b""
            return
        data, position = self._names.data, self._names.position
        for _ in range(self._count):
            if not (found := _NAME.match(data, position)):
                raise HeaderError
            position = found.end()
            yield found[1]


def _name(spelling: bytes) -> bytes:
    text = spelling.decode("utf-16-le", "surrogatepass")
    try:
        return (
            text.encode() if text.isascii() else text.translate(_UNESCAPED).encode(errors="surrogateescape")
        )
    except UnicodeEncodeError:  # Windows allows half a pair
        return text.encode(errors="surrogatepass")
