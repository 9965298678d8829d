"""Encoders for Shrink and Implode, which no current tool writes. The tests have unzip check their work."""

import struct
import zlib
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

from . import Maker, Seed

_Bits = Iterator[tuple[int, int]]  # values and their widths


def shrink(data: bytes) -> bytes:
    return _packed(_shrunk(data))


def implode(data: bytes, flags: int) -> bytes:
    return _packed(_imploded(data, flags))


def _packed(fields: Iterable[tuple[int, int]]) -> bytes:
    digits = "".join(f"{value:0{width}b}"[::-1] for value, width in fields)
    return int(digits[::-1], 2).to_bytes((len(digits) + 7) // 8, "little")


def _shrunk(data: bytes) -> _Bits:
    table: dict[tuple[int, int], int] = {}
    free = list(range(8191, 256, -1))
    width, phrase = 9, data[0]
    for byte in [*data[1:], -1]:
        # Once the table is full, end on a single byte, which the pruning cannot take away.
        if free and (phrase, byte) in table:
            phrase = table[phrase, byte]
            continue
        while phrase >> width:
            yield from ((256, width), (1, width))
            width += 1
        yield phrase, width
        if not free:
            yield from ((256, width), (2, width))
            extended = {parent for parent, _ in table}
            table = {key: code for key, code in table.items() if code in extended}
            free = sorted(set(range(257, 8192)) - set(table.values()), reverse=True)
        table[(phrase, byte) if (phrase, byte) not in table else (phrase, -free[-1])] = free[-1]
        free.pop()
        phrase = byte


def _imploded(data: bytes, flags: int) -> _Bits:
    def coded(symbol: int, width: int) -> tuple[int, int]:
        """The first quarter of the symbols take a bit less, and the second half a bit more."""
        quarter = 1 << width - 2
        if symbol < quarter:
            code, width = symbol, width - 1
        elif symbol < 2 * quarter:
            code = symbol + quarter
        else:
            code, width = symbol + 4 * quarter, width + 1
        return int(f"{~code % (1 << width):0{width}b}"[::-1], 2), width

    for width in (8, 6, 6) if flags & 4 else (6, 6):
        runs = [
            0xF0 | each - 1
            for each in (width - 1, width, width + 1, width + 1)
            for _ in range(1 << width - 6)
        ]
        yield from ((byte, 8) for byte in (len(runs) - 1, *runs))
    low, shortest, at = 7 if flags & 2 else 6, 3 if flags & 4 else 2, 0
    while at < len(data):
        start = data.rfind(data[at : at + 3], max(0, at - (64 << low)), at + 2) if at + 3 <= len(data) else -1
        if start < 0:
            yield from ((1, 1), coded(data[at], 8) if flags & 4 else (data[at], 8))
            at += 1
            continue
        length = 3
        while length < min(300, len(data) - at) and data[start + length] == data[at + length]:
            length += 1
        high, rest = divmod(at - start - 1, 1 << low)
        yield from ((0, 1), (rest, low), coded(high, 6), coded(min(length - shortest, 63), 6))
        if length - shortest >= 63:
            yield length - shortest - 63, 8
        at += length


def early_zip(content: bytes, flags: int | None) -> bytes:
    """One file named `f`: imploded under these flags, or shrunk."""
    method, stored = (1, shrink(content)) if flags is None else (6, implode(content, flags))
    sizes = zlib.crc32(content), len(stored), len(content)
    shared = struct.pack("<HHHIIIIH2x", 10, flags or 0, method, 0x5021 << 16, *sizes, 1)
    body, listing = b"PK\3\4" + shared + b"f" + stored, b"PK\1\2\n\0" + shared + bytes(14) + b"f"
    return body + listing + struct.pack("<4s4xHHII2x", b"PK\5\6", 1, 1, len(listing), len(body))


def _seed(flags: int | None, folder: Path) -> Seed:
    return Seed(early_zip(b"".join(b"%d " % (number * number % 89) for number in range(400)), flags))


SEEDS: dict[str, Maker] = {"zip-shrink": partial(_seed, None), "zip-implode": partial(_seed, 6)}
