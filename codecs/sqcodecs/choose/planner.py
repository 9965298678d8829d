"""Decides which blocks of a batch lean on which, from their sketches alone.

A block leans only on earlier ones, so there are no cycles. Plain greed would spend all the allowed depth on
weak likenesses, and leave none for the next version of the same file. So a first pass finds where each
block's content first appeared, which tells what later blocks stand to lose if a block sits deep. The second
pass picks the bases, and lets a block go deeper only for a gain above that loss.

Time and memory are linear in the batch, since a feature leads only to its newest few holders.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from typing import NamedTuple

from ..parallel import TASK_SIZE, ordered_map
from .shortlists import QUICK_DECODERS, SMALL_BLOCK
from .sketch import FEATURE_BYTES, Index, sketch

_UNBOUNDED = 1 << 62
_REFERENCE_PRICE = 24  # shared bytes that pay for naming one more base
_CAUTION = 3  # the first pass credits only first appearances, so it understates what is at stake
_NEXT_VERSION = 0.2  # the weight given to a version of a block that has not arrived yet
_SLOW_WEIGHT = 4  # how much more a byte counts towards the load if its decoder is slow


class Bounds(NamedTuple):
    depth: int
    bases: int
    small_load: int  # of a small block
    large_load: int
    rate_bits: int  # a small block's sketch samples one shingle in 2 ** rate_bits
    large_rate_bits: int
    reach: int  # holders considered for each feature
    thrift: int  # a base must share one part in this many of its own bytes: it has to be read and indexed
    large_share: float  # the least part of a large block that its bases must cover
    quick_reads: bool = True  # bases keep to quick decoders


BOUNDS = {
    "fast": Bounds(3, 2, 1 << 20, 10 << 20, 6, 10, 6, 16, 0.6),
    "default": Bounds(4, 4, 1 << 20, 12 << 20, 5, 7, 24, 64, 0.2),
    "max": Bounds(4, 8, 2 << 20, 16 << 20, 4, 6, 48, 128, 0.02, quick_reads=False),
}


class Plan(NamedTuple):
    bases: tuple[int, ...] = ()  # the most similar last
    share: float = 0.0  # the part of the block that they cover


class Known(NamedTuple):
    """A block that is stored already, and may serve as a base."""

    content: bytes
    depth: int  # the longest chain of bases below it; 0 if it has none
    load: int  # bytes decoded to read it cold: its own and those of all bases below it
    codec: int = 1  # the id of its algorithm


_ALONE = Plan()


def plan(
    known: Sequence[Known], blocks: Sequence[bytes], bounds: Bounds, pool: Executor | None = None
) -> Iterator[Plan]:
    """Yield a plan for each block. Bases are positions in `[*known, *blocks]`."""
    if len(known) + len(blocks) < 2:
        yield from (_ALONE for _ in blocks)
        return
    contents = [*(block.content for block in known), *blocks]
    rates = [bounds.rate_bits if len(data) <= SMALL_BLOCK else bounds.large_rate_bits for data in contents]
    jobs = list(zip(contents, rates, strict=True))
    sketches = list(
        ordered_map(lambda job: sketch(*job), jobs, lambda job: len(job[0]) // 4, pool, TASK_SIZE)
    )
    prices = [_REFERENCE_PRICE + len(data) // bounds.thrift for data in contents]
    features = sum(map(len, sketches)) // FEATURE_BYTES
    stakes = _stakes(sketches, rates, prices, features, bounds)

    index = Index(len(contents), features, bounds.reach)
    depths: list[int] = []
    loads: list[int] = []
    for number, data in enumerate(contents):
        if number < len(known):
            _, depth, load, codec = known[number]
            if bounds.quick_reads and codec not in QUICK_DECODERS:
                load *= _SLOW_WEIGHT
        else:
            depth, load, chosen = 0, len(data), _ALONE
            if sketches[number]:
                worth = 1 << rates[number]
                picks = _pick(index, sketches[number], worth, len(data), stakes.get(number), depths, bounds)
                share = sum(gain for _, gain in picks) * FEATURE_BYTES / (len(sketches[number]) * worth)
                if picks and (len(data) <= SMALL_BLOCK or share >= bounds.large_share):
                    chosen = Plan(tuple([base for base, _ in reversed(picks)]), share)
                    depth = 1 + max([depths[base] for base in chosen.bases])
                    load += sum([loads[base] for base in chosen.bases])
            yield chosen
        depths.append(depth)
        loads.append(load)
        index.add(sketches[number] if depth < bounds.depth else b"", prices[number], depth, load)


def _stakes(
    sketches: list[bytes], rates: list[int], prices: list[int], features: int, bounds: Bounds
) -> dict[int, list[float]]:
    """For each block that others want: the bytes that they lose if it sits at depth 0, 1, and so on."""
    origins = Index(len(sketches), features, reach=1)
    wants = []
    for features_of, rate, price in zip(sketches, rates, prices, strict=True):
        wants.append(origins.cover(features_of, 1 << rate, 1, _UNBOUNDED, bounds.bases))
        origins.add(features_of, price, 0, 0)
    stakes: dict[int, list[float]] = {}
    for number in reversed(range(len(sketches))):
        own = stakes.get(number)
        for base, gain in wants[number]:
            stake = stakes.setdefault(base, [0.0] * (bounds.depth + 1))
            stake[-1] += gain
            if own:  # this block either gives up the base, or goes one deeper than it and passes the loss on
                for depth in range(1, bounds.depth):
                    stake[depth] += min(gain, own[depth + 1])
    return stakes


def _pick(
    index: Index,
    features: bytes,
    worth: int,
    size: int,
    stake: list[float] | None,
    depths: list[int],
    bounds: Bounds,
) -> list[tuple[int, int]]:
    room = (bounds.small_load if size <= SMALL_BLOCK else bounds.large_load) - size
    whole = worth * len(features) // FEATURE_BYTES
    best: list[tuple[int, int]] = []
    best_profit = 0.0
    limit = bounds.depth
    while limit:
        # Some of the load stays free for the blocks that will lean on this one.
        picks = index.cover(features, worth, limit, room * 3 // 4, bounds.bases)
        gain = sum([gain for _, gain in picks])
        if gain <= best_profit:
            break
        depth = 1 + max([depths[base] for base, _ in picks])
        limit = depth - 1
        loss = stake[depth] * _CAUTION if stake else 0
        if (
            depth == bounds.depth
        ):  # a later batch may bring the next version, which would store the rest again
            loss += _NEXT_VERSION * (whole - gain)
        if gain - loss > best_profit:
            best, best_profit = picks, gain - loss
        if not loss:
            break
    return best
