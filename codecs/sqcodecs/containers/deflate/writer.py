"""Writes the parts of a deflate stream (RFC 1951) as bits."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from .matcher import LONGEST, Token
from .notes import require

END_OF_BLOCK = 256
LITERAL_CODES = 288  # with the lengths of matches; the codes of distances are numbered after them
FIXED_LENGTHS = [8] * 144 + [9] * 112 + [7] * 24 + [8] * 8 + [5] * 32
HEADER_ORDER = (16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15)
RUN_LEAST, RUN_BITS = (1, 3, 3, 11), (0, 2, 3, 7)  # of one length, and of the codes 16 to 18

Spelling = tuple[int, int, int]  # a code, the extra bits that follow it, and their count


class Header(NamedTuple):
    literal_count: int
    distance_count: int
    header_count: int
    lengths: list[int]
    run_lengths: list[int]
    runs: list[tuple[int, int]]  # codes, with their extra bits


def spell_match(match: Token) -> tuple[Spelling, Spelling]:
    def spell(above: int, first_code: int, kept: int) -> Spelling:
        bits = max(above.bit_length() - kept - 1, 0)
        return first_code + (bits << kept) + (above >> bits), above % (1 << bits), bits

    length = (285, 0, 0) if match.length == LONGEST and not match.odd else spell(match.length - 3, 257, 2)
    return length, spell(match.distance - 1, LITERAL_CODES, 1)


def _codes(lengths: Sequence[int]) -> list[int]:
    """The canonical codes, with their bits in the order of writing."""
    codes, used = [0] * len(lengths), 0
    for length, code in sorted((length, code) for code, length in enumerate(lengths) if length):
        codes[code] = int(f"{used:015b}"[:length][::-1], 2)
        used += 1 << 15 - length
    require(used <= 1 << 15)
    return codes


class Writer:
    def __init__(self) -> None:
        self.whole_bytes = bytearray()
        self._bits = self._count = 0

    def put(self, value: int, count: int) -> None:
        self._bits |= value << self._count
        self._count += count
        while self._count >= 8:
            self.whole_bytes.append(self._bits & 255)
            self._bits >>= 8
            self._count -= 8

    def pad(self, padding: int) -> None:
        count = -self._count % 8
        self.put(padding % (1 << count), count)

    def put_stored(self, plain: bytes, padding: int) -> None:
        self.pad(padding)
        self.put(len(plain) | (len(plain) ^ 0xFFFF) << 16, 32)
        self.whole_bytes += plain

    def put_header(self, header: Header) -> None:
        self.put(header.literal_count - 257, 5)
        self.put(header.distance_count - 1, 5)
        self.put(header.header_count - 4, 4)
        for code in HEADER_ORDER[: header.header_count]:
            self.put(header.run_lengths[code], 3)
        runs = ((code, extra, RUN_BITS[max(code - 15, 0)]) for code, extra in header.runs)
        self._put_spelled(runs, _codes(header.run_lengths), header.run_lengths)

    def put_tokens(self, spelled: Iterable[Spelling], lengths: list[int]) -> None:
        self._put_spelled(spelled, _codes(lengths[:LITERAL_CODES]) + _codes(lengths[LITERAL_CODES:]), lengths)

    def _put_spelled(self, spelled: Iterable[Spelling], codes: list[int], lengths: list[int]) -> None:
        for code, extra, extra_count in spelled:
            self.put(codes[code] | extra << lengths[code], lengths[code] + extra_count)
