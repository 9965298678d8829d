"""Tables of integers as people and other programs write them: traces, and messages as contexts and bits."""

import codecs
import io
import re
import sys
from collections.abc import Collection, Iterable, Iterator, Sequence
from difflib import get_close_matches
from functools import lru_cache

from ..errors import CorruptDataError
from ..suggest import unknown
from .model import Step

MAX_LINE = 4096

_WIDTHS = 7, 8, 6, 6, 10, 10, 10, 8, 3
_COLOUR = re.compile(r"\x1b\[[0-9;]*m")
_NUMBER = re.compile(r"([-+]?)(0x)?([0-9a-f]{1,400})", re.IGNORECASE)


def parse_integer(text: str, is_hex: bool = False) -> int | None:
    """Decimal, or hexadecimal after 0x. A leading zero means nothing."""
    match = _NUMBER.fullmatch(text.strip())
    if not match or not (is_hex or match[2] or match[3].isdigit()):
        return None
    return int(match[1] + match[3], 16 if is_hex or match[2] else 10)


def format_step(values: Iterable[object]) -> str:
    """One line of a trace, with a value for each field of Step."""
    return " ".join(f"{value:>{width}}" for value, width in zip(values, _WIDTHS, strict=True))


def read_trace(path: str, hex_columns: Collection[str] = ()) -> Iterator[dict[str, int]]:
    """The steps of an outside decoder, each with the fields that it logged."""
    return (row for _, row in _read_table(path, Step._fields, hex_columns))


def read_pairs(path: str) -> Iterator[tuple[int, int]]:
    """A message with a context and a bit on each line. A trace will do."""
    for where, row in _read_table(path, ("context", "bit"), ()):
        if "context" not in row or row.get("bit") not in (0, 1):
            raise CorruptDataError(f"{where}: each line needs a context, and a bit that is 0 or 1")
        yield row["context"], row["bit"]


def _read_table(
    path: str, columns: Sequence[str], hex_columns: Collection[str]
) -> Iterator[tuple[str, dict[str, int]]]:
    is_first = True
    for where, line in _lines(path):
        if "=" in line:
            fields = [
                cell.partition("=") for cell in _cells(re.sub(r"\s*=\s*", "=", re.sub("[,;|]", " ", line)))
            ]
            names, cells = _names([field[0] for field in fields], where), [field[2] for field in fields]
        else:
            names, cells = list(columns), _cells(line)
            if not cells:
                continue
            if is_first and _is_header(cells):
                columns, is_first = _names(cells, where), False
                continue
        is_first = False
        if len(cells) != len(names):
            raise CorruptDataError(
                f"{where}: {len(cells)} values for the {len(names)} columns {' '.join(names)}; "
                "name the columns on the first line, and start comments with #"
            )
        known = ((name, cell) for name, cell in zip(names, cells, strict=True) if name in Step._fields)
        yield where, {name: _value(cell, name, name in hex_columns, where) for name, cell in known}


def _lines(path: str) -> Iterator[tuple[str, str]]:
    """Each line's place, and its text without any comment."""
    with open(sys.stdin.fileno() if path == "-" else path, "rb", closefd=path != "-") as file:
        is_wide = file.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)  # as PowerShell redirects
        with io.TextIOWrapper(file, "utf-16" if is_wide else "utf-8", "replace") as text:
            for number, line in enumerate(iter(lambda: text.readline(MAX_LINE + 1), ""), 1):
                where = f"{path}: line {number}"
                if len(line) > MAX_LINE or "\0" in line:
                    raise CorruptDataError(f"{where}: not text in lines of up to {MAX_LINE} characters")
                yield where, _COLOUR.sub("", line).partition("#")[0].strip("\ufeff\x1a\n")


def _cells(line: str) -> list[str]:
    cells = [
        cell.strip().strip("\"'") for cell in re.split("[,;|]" if re.search("[,;|]", line) else r"\s+", line)
    ]
    filled = [index for index, cell in enumerate(cells) if cell]
    return cells[filled[0] : filled[-1] + 1] if filled else []


def _is_header(cells: list[str]) -> bool:
    has_number = any(parse_integer(cell, is_hex=True) is not None for cell in cells)
    return not has_number or any(_plain(cell) in Step._fields for cell in cells)


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]", "", name).lower()


def _names(cells: list[str], where: str) -> list[str]:
    """Columns of the decoder's own are let through, but not what looks like one of ours misspelt."""
    names = list(map(_plain, cells))
    absent = [field for field in Step._fields if field not in names]
    for cell, name in zip(cells, names, strict=True):
        if name in Step._fields:
            if names.count(name) > 1:
                raise CorruptDataError(f"{where}: the column {name} is there twice; remove one")
        elif len(absent) == len(Step._fields) or _resembles(name, tuple(absent)):
            raise CorruptDataError(f"{where}: {unknown('column', cell[:40], absent)}")
    return names


@lru_cache(maxsize=64)  # a trace may repeat its names on every line
def _resembles(name: str, fields: tuple[str, ...]) -> bool:
    return bool(get_close_matches(name, fields, cutoff=0.75))


def _value(cell: str, name: str, is_hex: bool, where: str) -> int:
    value = parse_integer(cell, is_hex)
    if value is None:
        looks_hex = parse_integer(cell, is_hex=True) is not None
        advice = (
            f"write 0x before it, or compare with --hex {name}" if looks_hex else "write decimal or 0x hex"
        )
        raise CorruptDataError(f"{where}: {name} is {cell[:40]!r}, which is not an integer; {advice}")
    return value
