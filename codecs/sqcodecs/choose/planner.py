"""Decides which blocks of a batch lean on which, from their sketches alone.

A block leans only on earlier ones, so there are no cycles. Plain greed would spend all the allowed depth on
weak likenesses, and leave none for the next version of the same file. So a first pass finds where each
block's content first appeared, which tells what later blocks stand to lose if a block sits deep. The second
pass picks the bases, and lets a block go deeper only for a gain above that loss.

A long history runs out of depth all the same. Each further version then stores again what only its too deep
forerunners hold. That is a rent, and a block that starts afresh from a shallower ancestor ends it, at a price.
It does so once the rent paid so far has reached that price, so the cost of a version stays level for good.
Small blocks repeat scraps of many others, which is no history. For them, only what one too deep block holds counts.

Time and memory are linear in the batch, since a feature leads only to its newest few holders.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from typing import NamedTuple

from ..parallel import TASK_SIZE, ordered_map
from .shortlists import QUICK_DECODERS, SMALL_BLOCK
from .sketch import FEATURE_BYTES, Index, sketch

_UNBOUNDED = 1 << 62
_MOST_BASES = 8
_REFERENCE_PRICE = 24  # shared bytes that pay for naming one more base
_CAUTION = 3  # the first pass credits only first appearances, so it understates what is at stake
_NEXT_VERSION = 0.2  # the weight given to a version of a block that has not arrived yet
_HORIZON = 8  # versions that a rent is taken to have been paid for, at most
_FORERUNNERS = 4  # too deep holders considered for each feature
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

    def most_bases(self, size: int) -> int:
        """A large block is often made of what several smaller ones brought."""
        return self.bases if size <= SMALL_BLOCK else min(2 * self.bases, _MOST_BASES)


BOUNDS = {
    "fast": Bounds(3, 2, 1 << 20, 10 << 20, 6, 10, 6, 16, 0.6),
    "default": Bounds(4, 4, 1 << 20, 12 << 20, 5, 7, 24, 64, 0.2),
    "small": Bounds(4, 4, 24 << 20, 32 << 20, 5, 7, 24, 128, 0.1),  # the load of a slice has its group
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


class _Block(NamedTuple):
    features: bytes
    worth: int  # bytes that a feature stands for
    size: int
    novelty: int  # bytes that no earlier block holds
    inherited: int  # bytes that its forerunners hold
    stake: list[float] | None  # the bytes that later blocks lose if it sits at depth 0, 1, and so on


_ALONE = Plan()
_Picks = list[tuple[int, int]]  # bases, each with the bytes that it adds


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
    stakes, novelties = _look_ahead(sketches, rates, prices, features, bounds)

    index = Index(len(contents), features, bounds.reach)
    small = [each for each, data in zip(sketches, contents, strict=True) if len(data) <= SMALL_BLOCK]
    too_deep = Index(len(small), sum(map(len, small)) // FEATURE_BYTES, _FORERUNNERS)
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
                inherited = worth * len(sketches[number]) // FEATURE_BYTES - novelties[number]
                if len(data) <= SMALL_BLOCK:
                    inherited = sum([gain for _, gain in too_deep.cover(sketches[number], worth, 1, 1, 1)])
                block = _Block(
                    sketches[number], worth, len(data), novelties[number], inherited, stakes.get(number)
                )
                picks = _pick(index, block, depths, bounds)
                share = sum(gain for _, gain in picks) * FEATURE_BYTES / (len(sketches[number]) * worth)
                if picks and (len(data) <= SMALL_BLOCK or share >= bounds.large_share):
                    chosen = Plan(tuple([base for base, _ in reversed(picks)]), share)
                    depth = 1 + max([depths[base] for base in chosen.bases])
                    load += sum([loads[base] for base in chosen.bases])
            yield chosen
        depths.append(depth)
        loads.append(load)
        if depth >= bounds.depth and len(data) <= SMALL_BLOCK:
            too_deep.add(sketches[number], 0, 0, 0)
        index.add(sketches[number] if depth < bounds.depth else b"", prices[number], depth, load)


def _look_ahead(
    sketches: list[bytes], rates: list[int], prices: list[int], features: int, bounds: Bounds
) -> tuple[dict[int, list[float]], list[int]]:
    """The stake of each block that others want, and the novelty of every block."""
    origins = Index(len(sketches), features, reach=1)
    wants, novelties = [], []
    for features_of, rate, price in zip(sketches, rates, prices, strict=True):
        wants.append(origins.cover(features_of, 1 << rate, 1, _UNBOUNDED, bounds.bases))
        novelties.append(origins.add(features_of, price, 0, 0) << rate)
    stakes: dict[int, list[float]] = {}
    for number in reversed(range(len(sketches))):
        own = stakes.get(number)
        for base, gain in wants[number]:
            stake = stakes.setdefault(base, [0.0] * (bounds.depth + 1))
            stake[-1] += gain
            if own:  # this block either gives up the base, or goes one deeper than it and passes the loss on
                for depth in range(1, bounds.depth):
                    stake[depth] += min(gain, own[depth + 1])
    return stakes, novelties


def _pick(index: Index, block: _Block, depths: list[int], bounds: Bounds) -> _Picks:
    is_small = block.size <= SMALL_BLOCK
    # Some of the load stays free for the blocks that will lean on this one.
    room = ((bounds.small_load if is_small else bounds.large_load) - block.size) * 3 // 4
    whole = block.worth * len(block.features) // FEATURE_BYTES
    best: _Picks = []
    best_profit = 0.0
    limit = bounds.depth
    while limit:
        picks = index.cover(block.features, block.worth, limit, room, bounds.most_bases(block.size))
        gain = sum([gain for _, gain in picks])
        if not gain or (is_small and gain < best_profit):
            break
        depth = 1 + max([depths[base] for base, _ in picks])
        limit = depth - 1
        loss = block.stake[depth] * _CAUTION if block.stake else 0
        if depth == bounds.depth:  # the next version, in a later batch, would store the rest again
            loss += _NEXT_VERSION * (whole - gain)
        loss += _rent(block.inherited - gain, block, bounds.depth - depth)
        if gain - loss > best_profit or (gain - loss == best_profit and not is_small):
            best, best_profit = picks, gain - loss
        if is_small and not loss:
            break
    return best


def _rent(repeated: int, block: _Block, levels_left: int) -> float:
    """What the versions before this one have paid, if it stores `repeated` bytes again and each added as much."""
    step = max(block.novelty, block.worth)
    if repeated <= step:  # scraps that are not worth a base
        return 0
    versions: float = (repeated / step) ** (1 / (levels_left + 1))
    return (repeated - step) * min(versions, _HORIZON) / 2
