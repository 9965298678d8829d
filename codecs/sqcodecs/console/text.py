"""Output in which users' names stay text."""

import re
from collections.abc import Iterable, Sequence

_NAMED_ESCAPES = {"\n": "\\n", "\r": "\\r", "\t": "\\t"}
_NUMBER = r"-|[-+]?[0-9][0-9,.]* ?(%|x|s|[KMGTPE]?i?B(/s)?)?"


def printable(name: bytes | str) -> str:
    """Escape control characters and undecodable bytes, so that a name cannot drive the terminal."""
    text = _as_text(name) if isinstance(name, bytes) else name
    return text if text.isprintable() else "".join(map(_escape, text))


def counted(count: int, noun: str) -> str:
    """`1 file`, `1,200 files`."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def print_json(document: object) -> None:
    """Print one document in ASCII. Bytes become strings, with surrogate escapes where they are not UTF-8."""
    import json

    print(json.dumps(document, indent=2, default=_as_text))


def table(rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> str:
    """Return aligned lines, to be printed. Cells are made printable; columns of numbers align right."""
    body = [[printable(cell if isinstance(cell, bytes) else str(cell)) for cell in row] for row in rows]
    lines = [list(header), *body] if header else body
    columns = []
    for column in zip(*lines, strict=True):
        values = column[1:] if header else column
        is_numeric = all(re.fullmatch(_NUMBER, value) for value in values if value)
        width = max(map(_width, column))
        pad = str.rjust if is_numeric else str.ljust
        columns.append([pad(cell, width - _width(cell) + len(cell)) for cell in column])
    return "\n".join("  ".join(cells).rstrip() for cells in zip(*columns, strict=True))


def _as_text(name: bytes) -> str:
    return str(name, "utf-8", "surrogateescape")


def _escape(character: str) -> str:
    if character.isprintable():
        return character
    code = ord(character)
    if code < 0x80 or 0xDC80 <= code <= 0xDCFF:
        return _NAMED_ESCAPES.get(character, f"\\x{code & 0xFF:02x}")
    return f"\\u{code:04x}" if code <= 0xFFFF else f"\\U{code:08x}"


def _width(text: str) -> int:
    """In a terminal's cells."""
    if text.isascii():
        return len(text)
    from unicodedata import combining, east_asian_width

    return sum(0 if combining(each) else 2 if east_asian_width(each) in "WF" else 1 for each in text)
