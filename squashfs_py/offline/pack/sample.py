"""Estimates what chunks would take in a store, by encoding some of them."""

import heapq
from collections.abc import Iterator
from concurrent.futures import Executor
from zlib import crc32

from sqcodecs.choose.batch import encode_batch
from sqcodecs.choose.chooser import quick
from sqcodecs.choose.groups import encode_groups
from sqcodecs.choose.shortlists import SMALL_BLOCK
from sqcodecs.choose.sketch import lowest
from sqcodecs.choose.training import NewDictionary
from sqcodecs.encoded import method_name
from sqcodecs.policy import Policy

_SAMPLE_BYTES = 12 << 20  # of the small chunks, and again of the large
_CHUNK_OVERHEAD = 512  # bounds the number of tiny chunks in a sample


class _Stratum:
    """Keeps the chunks of lowest rank. Similar ones tend to share a rank, so a chunk comes with its bases."""

    def __init__(self, room: int) -> None:
        self.size = 0
        self.quick_size = 0
        self._room = room
        self._count = 0
        self._heap: list[tuple[int, int, int, bytes]] = []

    def add(self, content: bytes) -> None:
        quick_size = len(quick(content).payload)
        self.size += len(content)
        self.quick_size += quick_size
        self._count += 1
        rank = crc32(lowest(content, 1) or content)
        heapq.heappush(self._heap, (-rank, -self._count, quick_size, content))
        self._room -= len(content) + _CHUNK_OVERHEAD
        while self._room < 0 and len(self._heap) > 1:
            self._room += len(heapq.heappop(self._heap)[3]) + _CHUNK_OVERHEAD

    def estimate(self, policy: Policy, pool: Executor, are_pieces: bool) -> Iterator[tuple[str, int, int]]:
        kept = sorted(self._heap, key=lambda item: -item[1])
        if not kept:
            return
        blocks = [content for *_, content in kept]
        scale_in = self.size / sum(map(len, blocks))
        scale_out = self.quick_size / sum(quick_size for _, _, quick_size, _ in kept)
        grouped = set()
        for content, encoded, slices in encode_groups(blocks, [are_pieces] * len(blocks), [], policy, pool):
            grouped.update([position for position, _ in slices])
            name = method_name(encoded.codec, 0)
            yield name, round(len(content) * scale_in), round(len(encoded.payload) * scale_out)
        blocks = [block for position, block in enumerate(blocks) if position not in grouped]
        for result in encode_batch(blocks, [], [], policy, pool):
            name = method_name(result.encoded.codec, result.encoded.filter)
            after = len(result.encoded.payload)
            if isinstance(result, NewDictionary):
                # It is stored twice, and more data would get a larger one, though not in proportion.
                yield name, 0, round(2 * after * scale_out**0.5)
            else:
                yield name, round(len(blocks[result.position]) * scale_in), round(after * scale_out)


class Sample:
    """Every chunk goes through the quickest codec; the sample tells how much better the policy does than that."""

    def __init__(self) -> None:
        self._small = _Stratum(_SAMPLE_BYTES)
        self._large = _Stratum(_SAMPLE_BYTES)

    def add(self, content: bytes) -> None:
        (self._small if len(content) <= SMALL_BLOCK else self._large).add(content)

    def estimate(self, policy: Policy, pool: Executor, are_pieces: bool) -> Iterator[tuple[str, int, int]]:
        """Yields shares of the whole: an algorithm, and bytes before and after."""
        yield from self._small.estimate(policy, pool, are_pieces)
        yield from self._large.estimate(policy, pool, are_pieces)
