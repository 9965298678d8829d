"""The Fibonacci code: a number as a sum of 1, 2, 3, 5, 8, ..., one bit for each, and then a closing 1.

Taking the largest term first never takes two neighbours (Zeckendorf's theorem), so "11" can only be the end
of a code. A file is coded as bytes ranked by frequency or as 4-byte words, whichever is smaller.
"""

from functools import cache

from .. import native
from ..errors import CorruptDataError
from . import _prefix
from ._bits import ENDS_EARLY, BitReader, BitWriter

__all__ = ["decode", "decode_integers", "encode", "encode_integer"]

_RANKED_BYTES, _WORDS = 0, 1
_WORD_DIGITS = 46  # enough for 2**32, the largest word plus one

_native = native.load("fibonacci")


def encode_integer(number: int) -> str:
    """The code of a positive integer, the smallest term first.

    >>> encode_integer(1), encode_integer(4), encode_integer(11)
    ('11', '1011', '001011')
    """
    if number < 1:
        raise ValueError(f"the Fibonacci code is for integers from 1 up, not {number}")
    term, next_term = 1, 2
    while next_term <= number:
        term, next_term = next_term, term + next_term
    code = "1"
    while term < next_term:
        code = ("1" if term <= number else "0") + code
        number %= term
        term, next_term = next_term - term, term
    return code


def decode_integers(bits: str) -> list[int]:
    """The integers whose codes were joined to make `bits`.

    >>> decode_integers("11" "1011" "001011")
    [1, 4, 11]
    """
    *codes, rest = bits.split("11")
    if rest or bits.strip("01"):
        raise CorruptDataError("Fibonacci codes are made of 0 and 1, and each ends with 11")
    return [_value(code + "1") for code in codes]


def encode(data: bytes, level: int = 0) -> bytes:
    """There is only one level."""
    if not data:
        return b""
    counts = _prefix.count_bytes(data)
    ranking = bytes(sorted(counts, key=lambda byte: -counts[byte]))
    codes = _ranked_codes(ranking)
    ranked_header = bytes([_RANKED_BYTES, len(ranking) - 1]) + ranking
    ranked_size = (
        len(ranked_header) + (sum(count * codes[byte][1] for byte, count in counts.items()) + 7) // 8
    )

    whole = len(data) - len(data) % 4
    words_header = bytes([_WORDS]) + data[whole:]
    words = _pack_words(data[:whole], max(ranked_size - len(words_header), 0))
    return words_header + words if words else ranked_header + _prefix.pack(data, codes)


def decode(payload: bytes, size: int) -> bytes:
    if not payload and not size:
        return b""
    if len(payload) < 2:
        raise CorruptDataError(ENDS_EARLY)
    if payload[0] == _WORDS:
        start = 1 + size % 4
        return _unpack_words(payload[start:], size // 4) + payload[1:start]
    count = payload[1] + 1
    ranking = payload[2 : 2 + count]
    if payload[0] != _RANKED_BYTES or len(set(ranking)) != count:
        raise CorruptDataError("the Fibonacci header is damaged")
    return _prefix.unpack(memoryview(payload)[2 + count :], _ranked_codes(ranking), size)


def _value(digits: str) -> int:
    number, term, next_term = 0, 1, 2
    for digit in digits:
        number += term * (digit == "1")
        term, next_term = next_term, term + next_term
    return number


def _code(number: int) -> tuple[int, int]:
    bits = encode_integer(number)
    return int(bits, 2), len(bits)


@cache
def _rank_codes() -> list[tuple[int, int]]:
    return [_code(rank) for rank in range(1, 257)]


def _ranked_codes(ranking: bytes) -> _prefix.Codes:
    return dict(zip(ranking, _rank_codes(), strict=False))


def _pack_words(words: bytes, limit: int) -> bytes:
    """The codes of each word plus one; nothing unless they take under `limit` bytes."""
    if _native:
        return bytes(_native.pack_words(words, limit))
    writer = BitWriter()
    for start in range(0, len(words), 4):
        writer.write(*_code(int.from_bytes(words[start : start + 4], "little") + 1))
    packed = writer.finish()
    return packed if len(packed) < limit else b""


def _unpack_words(payload: bytes, count: int) -> bytes:
    if _native:
        return bytes(_native.unpack_words(payload, count))
    reader = BitReader(payload)
    out = bytearray()
    for _ in range(count):
        code = ""
        while not code.endswith("11") and len(code) <= _WORD_DIGITS:
            code += str(reader.read(1))
        word = _value(code[:-1]) - 1
        if not code.endswith("11") or word >> 32:
            raise CorruptDataError("a Fibonacci code is too large")
        out += word.to_bytes(4, "little")
    reader.finish()
    return bytes(out)
