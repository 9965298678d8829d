"""Which paths `sqpack` leaves out, as gitignore patterns."""

import codecs
import os
from collections.abc import Sequence

_MAX_FILE = 16 << 20
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Excludes:
    """Raises ValueError for a pattern that is not one."""

    def __init__(self, patterns: Sequence[str] = ()) -> None:
        self._spec = None
        if patterns:
            from pathspec import GitIgnoreSpec

            self._spec = GitIgnoreSpec.from_lines(patterns)

    def __bool__(self) -> bool:
        return self._spec is not None

    def matches(self, path: bytes, is_directory: bool) -> bool:
        """`path` is relative to the top of the source."""
        return self._spec is not None and self._spec.match_file(os.fsdecode(path) + "/" * is_directory)


def read_patterns(path: str) -> list[str]:
    """The lines of a pattern file, whatever editor saved it."""
    with open(path, "rb") as file:
        data = file.read(_MAX_FILE)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    text = data.decode(encoding, "replace") if encoding else os.fsdecode(data)
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
