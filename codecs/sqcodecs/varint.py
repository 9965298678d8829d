"""Unsigned integers in seven-bit groups, the lowest first (LEB128)."""

from collections.abc import Iterable
from functools import lru_cache
from itertools import accumulate, pairwise

from .errors import CorruptDataError


def pack(*numbers: int) -> bytes:
    out = bytearray()
    for number in numbers:
        while number > 0x7F:
            out.append(number & 0x7F | 0x80)
            number >>= 7
        out.append(number)
    return bytes(out)


pack_common = lru_cache(1024)(pack)  # for numbers that keep coming back, such as small counts and lengths


def unpack(data: bytes, offset: int, count: int) -> tuple[list[int], int]:
    """Read `count` numbers of at most ten bytes each; also return the offset after them."""
    numbers = []
    try:
        for _ in range(count):
            byte = data[offset]
            offset += 1
            if byte < 0x80:
                numbers.append(byte)
                continue
            number = byte & 0x7F
            shift = 7
            while byte > 0x7F:
                if shift > 63:
                    raise CorruptDataError("a number is too long")
                byte = data[offset]
                offset += 1
                number |= (byte & 0x7F) << shift
                shift += 7
            numbers.append(number)
    except IndexError:
        raise CorruptDataError("the data ends inside a number") from None
    return numbers, offset


def to_steps(numbers: Iterable[int], start: int = 0) -> list[int]:
    """Each number minus the one before, as a zigzag."""
    return [2 * (b - a) if b >= a else 2 * (a - b) - 1 for a, b in pairwise((start, *numbers))]


def from_steps(steps: Iterable[int], start: int = 0) -> list[int]:
    return list(accumulate([~(step >> 1) if step & 1 else step >> 1 for step in steps], initial=start))[1:]
