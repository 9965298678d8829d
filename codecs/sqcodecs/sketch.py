"""Samples of a block's content that survive shifts, and an index that finds the blocks sharing them.

A rolling hash runs over every *shingle*, a few bytes in a row. The shingles with a low hash are the block's
*features*: the same content yields the same features wherever it lies. `native/_sketch.c` does the same, faster.
"""

from array import array
from collections import Counter
from collections.abc import Iterator
from heapq import nsmallest
from itertools import accumulate, islice

from . import native

FEATURE_BYTES = 4  # in a sketch

_SHINGLE = 16
_LONG_SHINGLE = 32
_MASK = (1 << 64) - 1
_GOLDEN = 0x9E3779B97F4A7C15
# Stores keep features, so these numbers must stay as they are.
_GEAR = list(accumulate(range(256), lambda state, _: (state ^ state >> 29) * _GOLDEN + 1 & _MASK, initial=1))[
    1:
]

_native = native.load("sketch")


def _hashes(data: bytes, shingle: int) -> Iterator[int]:
    shift = 64 // shingle  # so a byte has left the hash after `shingle` steps
    rolling = accumulate(map(_GEAR.__getitem__, data), lambda value, gear: (value << shift) + gear & _MASK)
    return islice(rolling, shingle - 1, None)


def _feature(value: int) -> int:
    return ((value ^ value >> 29) * _GOLDEN & _MASK) >> 32 | 1


def sketch(data: bytes, rate_bits: int) -> bytes:
    """The distinct features of about one shingle in `2 ** rate_bits`. A sparser sketch is part of a denser one."""
    if _native:
        packed: bytes = _native.sketch(data, rate_bits)
        return packed
    bound = _MASK >> rate_bits
    features = dict.fromkeys(_feature(value) for value in _hashes(data, _SHINGLE) if value <= bound)
    return array("I", islice(features, (len(data) >> rate_bits) * 5 // 4 + 16)).tobytes()


def lowest(data: bytes, count: int) -> bytes:
    """Three bytes for each of the `count` long shingles with the lowest hashes; `count` is 1 to 64."""
    if _native:
        packed: bytes = _native.lowest(data, count)
        return packed
    values = nsmallest(count, set(_hashes(data, _LONG_SHINGLE)) - {_MASK})
    return b"".join((_feature(value) >> 8).to_bytes(3, "big") for value in values)


class Index:
    """Blocks, numbered as they are added. A feature leads to its `reach` newest holders; at 1, to its first."""

    def __init__(self, blocks: int, features: int, reach: int) -> None:
        self._handle = _native.new_index(blocks, features, reach) if _native else None
        self._reach = reach
        self._holders: dict[int, list[int]] = {}
        self._blocks: list[tuple[int, int, int]] = []

    def add(self, features: bytes, price: int, depth: int, load: int) -> None:
        """`price`, not negative, is how many bytes another block must share with this one to break even."""
        if _native:
            _native.add(self._handle, features, price, depth, load)
            return
        for feature in array("I", features):
            holders = self._holders.setdefault(feature, [])
            if self._reach > 1 or not holders:
                holders.append(len(self._blocks))
                del holders[: -self._reach]
        self._blocks.append((price, depth, load))

    def cover(self, features: bytes, worth: int, depth: int, load: int, most: int) -> list[tuple[int, int]]:
        """Greedily pick at most `most` (up to 8) blocks shallower than `depth`, whose loads sum to at most `load`.

        Each feature stands for `worth` bytes. Returns the blocks, with the bytes that each adds to those before it.
        """
        if _native:
            found: list[tuple[int, int]] = _native.cover(self._handle, features, worth, depth, load, most)
            return found
        uncovered = [self._holders.get(feature, []) for feature in array("I", features)]
        picks: list[tuple[int, int]] = []
        while len(picks) < most:
            shared = Counter(block for holders in uncovered for block in holders)
            losses = [
                (self._blocks[block][0] - count * worth, block)
                for block, count in shared.items()
                if self._blocks[block][1] < depth and self._blocks[block][2] <= load
            ]
            loss, best = min(losses, default=(0, 0))
            if loss >= 0:
                break
            picks.append((best, shared[best] * worth))
            load -= self._blocks[best][2]
            uncovered = [holders for holders in uncovered if best not in holders]
        return picks
