"""Which paths `sqpack` leaves out: gitignore patterns, also as users of tar and rsync spell them."""

import codecs
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain
from typing import NamedTuple

from . import exclude_spellings as spellings
from .wildcards import compile_glob

_MAX_FILE = 1 << 20
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class _Rule(NamedTuple):
    expression: re.Pattern[str]
    is_anchored: bool  # else it judges the last name alone
    by_character: bool  # else by byte, as git does
    only_directories: bool
    excludes: bool

    def matches(self, path: bytes, is_directory: bool) -> bool:
        if self.only_directories and not is_directory:
            return False
        if not self.is_anchored:
            path = path.rpartition(b"/")[2]
        text = os.fsdecode(path) if self.by_character else path.decode("latin-1")
        return self.expression.fullmatch(text) is not None


class Excludes:
    """Judges one entry; the caller leaves out all below an excluded folder.

    `patterns` were typed, and come after the lines of `files`. `folder` is the source, if it is a folder.
    Raises ValueError for a bad pattern or file.
    """

    def __init__(
        self, patterns: Sequence[str] = (), files: Sequence[str] = (), folder: str | None = None
    ) -> None:
        self._unmatched = {pattern: _typed_rules(pattern, folder) for pattern in patterns}
        lines = [(read_patterns(path), _is_for_git(path)) for path in files]
        self.malformed = [
            (path, line)
            for path, (each, _) in zip(files, lines, strict=True)
            for line in each
            if _is_malformed(line)
        ]
        self._rules = [rule for each in lines for rule in _file_rules(*each, folder)]
        self._rules += [rule for pattern in patterns for rule in self._unmatched[pattern]]
        self._rules.reverse()
        self._as_for_tar = [
            ((pattern, wider), rule)
            for pattern in chain(patterns, *(each for each, is_for_git in lines if not is_for_git))
            if (wider := spellings.at_any_depth(pattern))
            for rule in _rules([_trimmed(wider)], excludes=True, also_by_character=False)
        ]
        # By a pattern and its meaning to tar, a path that was kept for the difference.
        self.near_misses: dict[tuple[str, str], bytes] = {}

    def __bool__(self) -> bool:
        return bool(self._rules)

    @property
    def unmatched(self) -> list[str]:
        """The typed patterns that have matched nothing so far."""
        return list(self._unmatched)

    def matches(self, path: bytes, is_directory: bool) -> bool:
        """`path` is relative to the top of the source. The last pattern that matches decides."""
        for rule in self._rules:
            if rule.matches(path, is_directory):
                self._unmatched = {
                    pattern: rules
                    for pattern, rules in self._unmatched.items()
                    if not any(each.matches(path, is_directory) for each in rules)
                }
                return rule.excludes
        for readings, rule in self._as_for_tar:
            if rule.matches(path, is_directory):
                self.near_misses.setdefault(readings, path)
        return False


def _typed_rules(pattern: str, folder: str | None) -> list[_Rule]:
    glob = pattern.removeprefix("!")
    if _ends_in_escape(glob):
        raise ValueError(f"{pattern!r} is not a gitignore pattern")
    globs = [_trimmed(glob), *spellings.of_argument(glob)]
    globs += [path for each in globs for path in spellings.of_path(each, folder)]
    return _rules(globs, excludes=glob == pattern, also_by_character="?" in glob or "[" in glob)


def _is_for_git(path: str) -> bool:
    """A file that git reads too has no meaning but git's."""
    return os.path.abspath(path).endswith((".gitignore", "/info/exclude", "/git/ignore"))


def _file_rules(lines: list[str], is_for_git: bool, folder: str | None) -> Iterator[_Rule]:
    for line in lines if is_for_git else spellings.of_rsync_rules(lines):
        if not line.startswith("#"):
            glob = _trimmed(line.removeprefix("!"))
            yield from _rules(
                [glob] if is_for_git else [glob, *spellings.of_path(glob, folder)],
                excludes=not line.startswith("!"),
                also_by_character=not is_for_git and bool(re.search(r"\[[^\]]*[^\0-\x7f]", glob)),
            )


def _is_malformed(line: str) -> bool:
    glob = _trimmed(line.removeprefix("!"))
    if line.startswith("#") or not glob.strip("/"):
        return False
    return not _rules([glob], excludes=True, also_by_character=False)


def _trimmed(glob: str) -> str:
    """Without the spaces at its end, but for one that is escaped."""
    bare = glob.rstrip(" ")
    return glob[: len(bare) + _ends_in_escape(bare)]


def _ends_in_escape(glob: str) -> bool:
    return (len(glob) - len(glob.rstrip("\\"))) % 2 == 1


def _rules(globs: list[str], *, excludes: bool, also_by_character: bool) -> list[_Rule]:
    rules = []
    for glob in globs:
        path = glob.removesuffix("/")
        for by_character in {False, also_by_character} if path else ():
            text = path if by_character else os.fsencode(path).decode("latin-1")
            with suppress(ValueError):  # as to git, what is malformed matches nothing
                expression = compile_glob(text.removeprefix("/"))
                rules.append(_Rule(expression, "/" in path, by_character, path != glob, excludes))
    return list(dict.fromkeys(rules))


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
    # Git takes one CR for part of a line's end, and any other for part of a name, as macOS has in "Icon\r".
    ends_in_cr = "\n" not in text and re.search(r"\r[^\r\]]", text)
    lines = re.split(r"\r" if ends_in_cr else r"\r?\n|\r\Z", text.replace("\ufeff", ""))
    return [spelling for line in lines for spelling in _encodings(line)]


def _encodings(line: str) -> list[str]:
    """Bytes that are not UTF-8 may be meant as they are, or come from an editor on Windows."""
    if re.search("[\udc80-\udcff]", line):
        return [line, os.fsencode(line).decode("cp1252", "replace")]
    return [line]
