"""The names in a zip. Old ones are in a code page of DOS, and do not say which."""

import os
import re
import struct
import zlib
from collections.abc import Iterable

from .attributes import is_from_unix
from .entry import UTF8, Entry

_UNICODE_PATH = 0x7075
_SAMPLE = 1000  # names
_CODE_PAGES = {  # by the user's locale
    "ja": "cp932",
    "zh_(TW|HK|MO)": "cp950",
    "zh": "gbk",
    "ko": "cp949",
    "th": "cp874",
    "ru|uk|be|bg": "cp866",
    "cs|hr|hu|pl|ro|sk|sl": "cp852",
    "et|lt|lv": "cp775",
    "el": "cp737",
    "tr": "cp857",
    "he": "cp862",
    "ar|fa": "cp720",
    "ca|da|de|es|fi|fr|is|it|nb|nl|nn|pt|sv": "cp850",
}
_SHIFT_JIS_RUN = re.compile(rb"([A-Za-z]?)((?:[\x81-\x9f\xe0-\xfc].|[\xa1-\xdf])+)(?=([A-Za-z]?))", re.DOTALL)
_COMMON_JAPANESE = re.compile(
    rb"[\x81-\x83\x88-\x98].", re.DOTALL
)  # signs, kana, and the first level of kanji


class NameDecoder:
    """One code page serves the whole zip: the user's, else Shift-JIS if the names look like it, else 437."""

    def __init__(self, entries: Iterable[Entry]) -> None:
        old_names: list[bytes] = []
        self._has_slashes = False  # then a backslash after an odd byte is the second half of a letter
        for entry in entries:
            self._has_slashes |= b"/" in entry.name
            if len(old_names) < _SAMPLE and (name := _old_name(entry)):
                old_names.append(name)
        locale = next(filter(None, map(os.environ.get, ("LC_ALL", "LC_CTYPE", "LANG"))), "")
        pages = [page for start, page in _CODE_PAGES.items() if re.match(rf"({start})(_|\b)", locale)][:1]
        if _looks_japanese(old_names, self._has_slashes):
            pages.insert(len(pages) if pages != ["cp850"] else 0, "cp932")
        self._page = next(
            (page for page in pages if all(_decodes(name, page) for name in old_names)), "cp437"
        )
        self._warning = f"the zip does not say how its names are encoded, so they are read as {self._page}"
        if self._page == "cp437":
            self._warning += "; if that is wrong, set LC_ALL to its maker's locale, such as zh_CN.UTF-8"

    def path(self, entry: Entry) -> tuple[bytes, list[str]]:
        """And the warnings."""
        path, warnings = _stated_name(entry), []
        separator = rb"\\"
        if _old_name(entry):
            page = self._page if _decodes(path, self._page) else "cp437"
            path = path.decode(page).encode()
            warnings.append(self._warning)
            if page == "cp437" and self._has_slashes:
                separator = rb"(?<![\x80-\xff])\\"
        if b"\\" in path and not is_from_unix(entry):
            path = re.sub(separator, b"/", path)
        if up := re.match(rb"(?:\.\./)+", path):  # as `zip -r NAME ../FOLDER` writes them
            path = path[up.end() :] or b"./"
            warnings.append("the '../' that its path starts with is dropped")
        return path, warnings


def _stated_name(entry: Entry) -> bytes:
    field = entry.extras.get(_UNICODE_PATH, b"")
    is_current = field.startswith(struct.pack("<BI", 1, zlib.crc32(entry.name)))
    return field[5:] if is_current and field[5:] else entry.name


def _old_name(entry: Entry) -> bytes | None:
    if entry.name.isascii() or entry.flags & UTF8 or is_from_unix(entry):
        return None
    return None if _decodes(name := _stated_name(entry), "utf-8") else name


def _decodes(name: bytes, encoding: str) -> bool:
    try:
        name.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _looks_japanese(names: list[bytes], has_slashes: bool) -> bool:
    """An accented letter and the next byte also make a kanji, but one that stands alone among Latin letters."""
    odd_backslash = rb"[\x81-\x9f\xe0-\xfc]\\" + (b"" if has_slashes else rb"(\\|\.\w{1,4}$)")
    balance = sum(3 for name in names if re.search(odd_backslash, name))
    for before, run, after in (found for name in names for found in _SHIFT_JIS_RUN.findall(name)):
        letters = re.findall(rb"[\xa1-\xdf]|..", run, re.DOTALL)
        common = sum(bool(_COMMON_JAPANESE.match(letter)) for letter in letters)
        balance += -1 if (before or after) and len(letters) == 1 else common - 2 * (len(letters) - common)
    return balance > 0
