"""Which paths `sqpack` leaves out, as gitignore patterns."""

import codecs
import os
import re
from collections.abc import Sequence
from typing import NamedTuple

_MAX_FILE = 1 << 20
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# pathspec lets a pattern match all below a folder too. Git judges each entry alone, which matters to negations.
# So patterns and paths both get a last component that no real path has.
_END = "/\0"


class _Rule(NamedTuple):
    expression: re.Pattern[str]
    only_directories: bool
    excludes: bool


class Excludes:
    """Judges one entry; the caller leaves out all below an excluded folder. Raises ValueError for a bad pattern."""

    def __init__(self, patterns: Sequence[str] = ()) -> None:
        self._rules = [rule for pattern in reversed(patterns) if (rule := _rule(pattern))]

    def __bool__(self) -> bool:
        return bool(self._rules)

    def matches(self, path: bytes, is_directory: bool) -> bool:
        """`path` is relative to the top of the source. The last pattern that matches decides."""
        text = os.fsdecode(path) + _END
        for expression, only_directories, excludes in self._rules:
            if (is_directory or not only_directories) and expression.match(text):
                return excludes
        return False


def _rule(line: str) -> _Rule | None:
    from pathspec import PathSpec

    pattern = re.sub(r"(?<!\\)[ \t]+$", "", line)
    glob = pattern.removeprefix("!").removesuffix("/")
    if not glob or pattern.startswith("#"):
        return None
    if "/" not in glob:
        glob = f"**/{glob}"
    if glob.endswith("/**"):
        glob += "/*"
    try:
        (compiled,) = PathSpec.from_lines("gitignore", [f"/{glob.removeprefix('/')}{_END}"]).patterns
    except (ValueError, re.error):
        raise ValueError(f"{line!r} is not a gitignore pattern") from None
    expression = getattr(compiled, "regex", None)
    if expression is None:
        return None  # as to git, an unclosed bracket matches nothing
    return _Rule(
        re.compile(expression.pattern, re.DOTALL), pattern.endswith("/"), not pattern.startswith("!")
    )


def read_patterns(path: str) -> list[str]:
    """The lines of a pattern file, whatever editor saved it. Raises ValueError if it is none."""
    with open(path, "rb") as file:
        data = file.read(_MAX_FILE + 1)
    if len(data) > _MAX_FILE:
        raise ValueError(f"{path}: is past the limit of 1 MiB for a file of patterns")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data:
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    text = data.decode(encoding, "replace") if encoding else os.fsdecode(data)
    if "\0" in text:
        raise ValueError(f"{path}: is not text; give a file with one pattern on each line")
    lines = re.split(r"\r\n?|\n", text.replace("\ufeff", ""))
    return [spelling for line in lines for spelling in _spellings(line)]


def _spellings(line: str) -> list[str]:
    """Bytes that are not UTF-8 may be meant as they are, or come from an editor on Windows."""
    if re.search("[\udc80-\udcff]", line):
        return [line, os.fsencode(line).decode("cp1252", "replace")]
    return [line]
