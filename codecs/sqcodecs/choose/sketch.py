"""Samples of a block's content that survive shifts, and an index that finds the blocks sharing them.

A *shingle* is a few bytes in a row. Each has a *rank*, a cheap 16-bit hash that processors compute for many
at once. Full hashes of the shingles with a low rank are the block's *features*: the same content yields the
same features wherever it lies. Stores keep features, so the hashes must not change.

`native/_sketch.c` does the same, faster.
"""

from array import array
from collections import Counter
from collections.abc import Iterator
from heapq import nsmallest
from itertools import islice, pairwise
from struct import iter_unpack

from .. import native

FEATURE_BYTES = 4  # in a sketch

_SHINGLE = 16
_LONG_SHINGLE = 32
_GOLDEN = 0x9E3779B97F4A7C15

_native = native.load("sketch")


def _ranks(data: bytes, shingle: int) -> Iterator[int]:
    words = [low | high << 8 for low, high in pairwise(data)]
    rows = zip(*(islice(words, offset, None) for offset in (0, 4, 9, 14)), strict=False)
    ranks = ((a * 0x9E37 ^ b * 0x6A09) + (c * 0xBB67 ^ d * 0x3C6F) + 0xD1B5 & 0xFFFF for a, b, c, d in rows)
    return islice(ranks, max(len(data) - shingle + 1, 0))


def _hash(shingle: bytes) -> int:
    value = 0
    for (word,) in iter_unpack("<Q", shingle):
        value = (value ^ value >> 29 ^ word) * _GOLDEN % (1 << 64)
    return value


def sketch(data: bytes, rate_bits: int) -> bytes:
    """The distinct features of about one shingle in `2 ** rate_bits`. A denser sketch has them too."""
    if _native:
        packed: bytes = _native.sketch(data, rate_bits)
        return packed
    bound = 0xFFFF >> rate_bits
    shingles = (data[at : at + _SHINGLE] for at, rank in enumerate(_ranks(data, _SHINGLE)) if rank <= bound)
    features = dict.fromkeys(_hash(shingle) >> 32 | 1 for shingle in shingles)
    return array("I", islice(features, (len(data) >> rate_bits) * 2 + 16)).tobytes()


def lowest(data: bytes, count: int) -> bytes:
    """Three bytes for each of the `count` long shingles of the lowest rank; `count` is 1 to 64."""
    if _native:
        packed: bytes = _native.lowest(data, count)
        return packed
    ranks = list(_ranks(data, _LONG_SHINGLE))
    distinct = sorted(set(ranks))
    bound = max(distinct[:count], default=0)
    keys = {
        (rank, _hash(data[at : at + _LONG_SHINGLE]) >> 17) for at, rank in enumerate(ranks) if rank <= bound
    }
    return b"".join((value & 0xFFFFFF).to_bytes(3, "little") for _, value in nsmallest(count, keys))


class Index:
    """Blocks, numbered as added. A feature leads to its `reach` newest holders; at 1, to its first."""

    def __init__(self, blocks: int, features: int, reach: int) -> None:
        self._handle = _native.new_index(blocks, features, reach) if _native else None
        self._reach = reach
        self._holders: dict[int, list[int]] = {}
        self._blocks: list[tuple[int, int, int]] = []

    def add(self, features: bytes, price: int, depth: int, load: int) -> int:
        """Returns how many of the features are new.

        `price`, not negative, is how many bytes another block must share with this one to break even.
        """
        if _native:
            fresh: int = _native.add(self._handle, features, price, depth, load)
            return fresh
        before = len(self._holders)
        for feature in array("I", features):
            holders = self._holders.setdefault(feature, [])
            if self._reach > 1 or not holders:
                holders.append(len(self._blocks))
                del holders[: -self._reach]
        self._blocks.append((price, depth, load))
        return len(self._holders) - before

    def cover(self, features: bytes, worth: int, depth: int, load: int, most: int) -> list[tuple[int, int]]:
        """Greedily pick up to `most` (8 at most) blocks shallower than `depth`, with loads within `load`.

        Each feature stands for `worth` bytes. Returns the blocks, each with the bytes that it adds.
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
