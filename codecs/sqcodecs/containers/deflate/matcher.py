"""Finds the matches that an encoder with given settings would."""

from collections import defaultdict
from typing import NamedTuple

from .notes import require

LONGEST = 258
WINDOW = 32768
CREDIT_PER_BYTE = 256
_FIRST_CREDIT = 1 << 20
_MOST_HOPS = 4096
_RUNS_ONLY = 10
_FOUR_BYTES = 0
_WHOLE_WINDOW = 7


class Token(NamedTuple):
    length: int
    distance: int
    odd: int = 0  # a length of 258 that was spelled as 227 + 31


LITERAL = Token(1, 0)


class Effort(NamedTuple):
    chain: int  # the most candidates to look at
    nice: int  # a match this long ends the search
    good: int = LONGEST  # after a match this long, looking ahead takes a quarter of the chain
    lazy: int = 0  # look ahead after a match shorter than this
    indexed: int = LONGEST  # the bytes inside a longer match cannot start a later one


_EFFORTS = (
    Effort(0, 258),
    Effort(4, 8, indexed=4),  # 1 to 9 are the levels of zlib and gzip
    Effort(8, 16, indexed=5),
    Effort(32, 32, indexed=6),
    Effort(16, 16, 4, 4),
    Effort(32, 32, 8, 16),
    Effort(128, 128, 8, 16),
    Effort(256, 128, 8, 32),
    Effort(1024, 258, 32, 128),
    Effort(4096, 258, 32, 258),
    Effort(1, 258),
    Effort(128, 128),
    Effort(1, 258, indexed=0),
    Effort(35, 65, lazy=65),
    Effort(24, 32),
    Effort(4, 8),
)


class Matcher:
    def __init__(self, data: bytes, settings: int) -> None:
        effort, memory, narrowing = settings & 15 ^ 6, settings >> 8 & 15 ^ 8, settings >> 12 & 7
        require(memory <= 9 and not settings & 0x80C0)
        self.data = data
        self.effort = _EFFORTS[effort]
        self.shortest = 3 + (settings >> 4 & 3)
        self.usual_tokens = (64 << (memory or 8)) - 1
        self.like_zlib = narrowing != _WHOLE_WINDOW and effort != _RUNS_ONLY
        self.floor = 0
        self.credit = _FIRST_CREDIT  # how many more candidates may be looked at
        self._reach = 1 if effort == _RUNS_ONLY else (WINDOW >> narrowing) - 262 if self.like_zlib else WINDOW
        self._hashes = _hashes(data, memory)
        self._buckets: defaultdict[int, list[int]] = defaultdict(list)

    def index(self, start: int, end: int) -> None:
        for at, value in enumerate(self._hashes[start:end], start):
            self._buckets[value].append(at)

    def _candidates(self, at: int, most: int) -> list[int]:
        """The indexed positions before `at` that share its hash, nearest first."""
        bucket = self._buckets[self._hashes[at]] if at < len(self._hashes) else []
        end = len(bucket) - (bucket[-1:] == [at])
        return bucket[max(end - min(most, self.credit), 0) : end][::-1]

    def search(self, at: int, best: int) -> Token:
        """The first of the longest matches, if it is longer than `best`."""
        data, effort, found = self.data, self.effort, LITERAL
        most = min(LONGEST, len(data) - at)
        if best >= most:
            return found
        candidates = self._candidates(at, effort.chain >> 2 if best >= effort.good else effort.chain)
        # zlib keeps position 0 to mean none, and lets only its first candidate lie at the very edge.
        edge = at - self._reach
        lowest = max(edge + (self.like_zlib and candidates[:1] != [edge]), self.floor + self.like_zlib)
        for start in candidates:
            if start < lowest:
                break
            self.credit -= 1
            if data[start + best] == data[at + best] and data[start : start + best] == data[at : at + best]:
                while best < most and data[start + best] == data[at + best]:
                    best += 1
                found = Token(best, at - start)
                if best >= min(effort.nice, most):
                    break
        return found

    def distance_after(self, hops: int, at: int, length: int) -> int:
        """The distance of the match of this length that has `hops` others before it."""
        wanted = self.data[at : at + length]
        distance = 0
        for start in self._candidates(at, _MOST_HOPS):
            self.credit -= 1
            hops -= self.data.startswith(wanted, start)
            if hops < 0:
                distance = at - start
                break
        require(0 < distance <= WINDOW)
        return distance


def _hashes(data: bytes, memory: int) -> list[int]:
    if memory == _FOUR_BYTES:
        words = (int.from_bytes(data[at : at + 4], "little") for at in range(len(data) - 3))
        return [word * 2654435761 >> 16 & 0xFFFF for word in words]
    bits = memory + 7
    shift, mask = (bits + 2) // 3, (1 << bits) - 1
    return [((a << shift ^ b) << shift ^ c) & mask for a, b, c in zip(data, data[1:], data[2:], strict=False)]
