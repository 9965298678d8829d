"""Lempel-Ziv-Welch: send the code of the longest known phrase, and learn that phrase plus the next byte.

Codes start 9 bits wide and grow with the table. A full table is kept for as long as it does ever better.
"""

from .. import native
from ..errors import CorruptDataError
from ._bits import TOO_LONG, BitReader, BitWriter

WIDTHS = range(9, 17)
_CLEAR = 256  # codes below it are single bytes
_FIRST_FREE = 257

_native = native.load("lzw")


def encode(data: bytes, level: int = 16) -> bytes:
    """`level` is the width in bits that codes may grow to."""
    if level not in WIDTHS:
        raise ValueError(f"the level of lzw is its code width, from 9 to 16, not {level}")
    codes: bytes = _native.pack(data, level) if _native else _pack(data, level)
    return bytes([level]) + codes


def decode(payload: bytes, size: int) -> bytes:
    if not payload or payload[0] not in WIDTHS:
        raise CorruptDataError("the code width is not from 9 to 16")
    data: bytes = (_native.unpack if _native else _unpack)(payload[1:], payload[0], size)
    return data


def _pack(data: bytes, width: int) -> bytes:
    if not data:
        return b""
    capacity = 1 << width
    writer = BitWriter()
    table: dict[tuple[int, int], int] = {}  # a phrase's code and one more byte -> the longer phrase's code

    def write(code: int) -> None:
        writer.write(code, (_CLEAR + len(table)).bit_length())

    cleared_at = codes = best_yield = 0
    phrase = data[0]
    for position in range(1, len(data)):
        longer = phrase, data[position]
        if longer in table:
            phrase = table[longer]
            continue
        write(phrase)
        phrase = data[position]
        codes += 1
        if _FIRST_FREE + len(table) < capacity:
            table[longer] = _FIRST_FREE + len(table)
        elif codes % (capacity // 16) == 0:
            bytes_per_256_codes = 256 * (position - cleared_at) // codes
            if bytes_per_256_codes > best_yield:
                best_yield = bytes_per_256_codes
            else:
                write(_CLEAR)
                table.clear()
                cleared_at, codes, best_yield = position, 0, 0
    write(phrase)
    return writer.finish()


def _unpack(payload: bytes, width: int, size: int) -> bytes:
    reader = BitReader(payload)
    out = bytearray()
    phrases: list[range] = []  # each has been written before, so the table only says where
    while len(out) < size:
        code = reader.read((_CLEAR + len(phrases)).bit_length())
        start = len(out)
        if code == _CLEAR:
            phrases.clear()
            continue
        if code < _CLEAR:
            out.append(code)
        elif code - _FIRST_FREE >= len(phrases):
            raise CorruptDataError("the data holds a code that is not in the table")
        elif start + len(phrases[code - _FIRST_FREE]) > size:
            raise CorruptDataError(TOO_LONG)
        else:
            # Byte by byte: the newest phrase ends with the first byte that this copy writes.
            for position in phrases[code - _FIRST_FREE]:
                out.append(out[position])
        if _FIRST_FREE + len(phrases) < 1 << width:
            phrases.append(range(start, len(out) + 1))
    reader.finish()
    return bytes(out)
