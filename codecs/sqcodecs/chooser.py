"""Picks the algorithm for a block from its content.

zstd goes first, at a low level: it is cheap, and settles which filter and which context pay. Then the shortlist
for that kind of content is tried on a sample, and the best of it runs over the whole block. Last, if it is still
in the race, zstd runs again at a high level. No clock is ever read.
"""

from functools import cache
from typing import TYPE_CHECKING, NamedTuple

from . import probe
from .context import NO_CONTEXT, Context
from .encoded import Encoded, decode, encode
from .errors import CodecError, UnavailableCodecError
from .policy import Policy
from .registry import Codec, by_name
from .shortlists import QUICK_DECODERS, SHORTLISTS, SMALL_BLOCK, TINY_BLOCK, Challenger

if TYPE_CHECKING:
    from .filters import Filter

Choice = tuple[Encoded, Context]

_RAW, _ZSTD, _CM = by_name("raw"), by_name("zstd"), by_name("cm")
# Mature libraries need no check. A check would double cm's time, so that is left to the callers that keep data.
_UNCHECKED = frozenset(
    by_name(name).id for name in ("raw", "zstd", "lz4", "brotli", "lzma", "bzip2", "deflate", "cm")
)
_NAMED_LEVELS = {
    "fast": {"zstd": 3, "brotli": 2, "lzma": 1, "deflate": 1, "ppmd": 4},
    "max": {"zstd": 19, "lz4": 12, "brotli": 11, "lzma": 10, "deflate": 9},
}
_TRIAL_LEVEL = 3
_SMALL_LEVEL = 5
_HEAT_LEVEL = 9
_LEANING = 0.3  # from this share on, a high level would spend most of its time on indexing the bases
_LEANING_LEVEL = 8
_POLISH_HOPE = 0.85  # a high level seldom gets below this part of a low level's size
_CLOSE = 0.7  # with this much of a block in its bases, nothing without them can win
_DENSE = 0.98
_FILTER_MARGIN = 0.01
_SMALLEST_FILTERED = 1024


class _Effort(NamedTuple):
    large_level: int  # of zstd's first run over a large block
    small_polish: int  # of its second run; 0 for none
    large_polish: int
    bases_margin: float  # what bases must save a large block, whose reads they slow down
    least_sample: int
    quick_reads: bool


_EFFORTS = {"default": _Effort(9, 15, 0, 0.2, 4096, True), "max": _Effort(5, 19, 19, 0.01, 1024, False)}


def quick(data: bytes) -> Encoded:
    """Encode as fast as is useful, without context: for data that will be encoded again, or is short-lived."""
    payload = _ZSTD.encode(data, 1)
    return Encoded(_ZSTD.id, 0, payload) if len(payload) < len(data) else Encoded(_RAW.id, 0, data)


def choose(
    data: bytes, policy: Policy, offered: Context = NO_CONTEXT, share: float = 0.0, is_base: bool = False
) -> Choice:
    """Encode `data` in the best way that the policy affords. Also return the part of `offered` that was used.

    A pure function of its arguments. Data that does not shrink comes back raw. `share` is the part of `data` that
    the bases are known to hold. `is_base` says that other blocks will be read through this one.
    """
    if policy.codec is not None:
        choice = _named(data, policy.codec, policy.profile, offered)
    elif policy.profile == "fast":
        choice = _zstd(data, _fast_level(data), None, offered, share)
    else:
        choice = _contest(data, policy.profile, offered, share, is_base)
    return (
        choice if choice and len(choice[0].payload) < len(data) else (Encoded(_RAW.id, 0, data), NO_CONTEXT)
    )


def restores(choice: Choice, data: bytes) -> bool:
    try:
        return decode(choice[0], len(data), choice[1]) == data
    except CodecError:
        return False


def _fast_level(data: bytes) -> int:
    if len(data) <= SMALL_BLOCK:
        return _SMALL_LEVEL
    return 2 if probe.kind_of(data) == probe.BINARY else 1


def _named(data: bytes, codec: Codec, profile: str, offered: Context) -> Choice | None:
    level = _NAMED_LEVELS.get(profile, {}).get(codec.name)
    if codec is _ZSTD:
        return _zstd(data, level, None, offered, 0.0)
    context = offered if codec.takes_context else NO_CONTEXT
    choice = encode(data, codec, level, None, context), context
    return choice if len(choice[0].payload) < len(data) and _is_sound(choice, data) else None


def _is_sound(choice: Choice, data: bytes) -> bool:
    return choice[0].codec in _UNCHECKED or restores(choice, data)


def _zstd(data: bytes, level: int | None, filter: "Filter | None", offered: Context, share: float) -> Choice:
    """zstd takes the dictionary or the bases, never both."""
    dictionary, bases = offered
    if dictionary is None or not bases:
        return encode(data, _ZSTD, level, filter, offered), offered
    leaning = Context(None, bases)
    first = encode(data, _ZSTD, level, filter, leaning)
    if share < _CLOSE:
        alone = Context(dictionary)
        second = encode(data, _ZSTD, level, filter, alone)
        if len(second.payload) <= len(first.payload) + 2 * len(bases):  # naming a base is not free
            return second, alone
    return first, leaning


def _contest(data: bytes, profile: str, offered: Context, share: float, is_base: bool) -> Choice:
    size, effort = len(data), _EFFORTS[profile]
    kind = probe.TINY if size <= TINY_BLOCK else probe.kind_of(data)
    if offered.bases and size > SMALL_BLOCK and not _bases_pay(data, offered, effort.bases_margin):
        offered, share = Context(offered.dictionary), 0.0
    filter = _best_filter(data, offered) if kind == probe.BINARY and size >= _SMALLEST_FILTERED else None
    level, polish = _zstd_levels(size, share, effort)
    first = _zstd(data, level, filter, offered, share)
    first_size, used = len(first[0].payload), first[1]
    if filter and not filter.converts_branches:
        kind = probe.SAMPLES
    elif kind == probe.BINARY and first_size > size * _DENSE:
        kind = probe.DENSE

    needs_context = share >= _CLOSE or (effort.quick_reads and used != NO_CONTEXT and kind != probe.BINARY)
    challengers = [
        each
        for each in SHORTLISTS[profile][kind]
        if each.smallest <= size <= each.largest
        and (each.codec.takes_context or not needs_context)
        and (each.codec.id in QUICK_DECODERS or not (is_base and effort.quick_reads))
        and _is_available(each.codec)
    ]
    best, lowest = first, float(min(first_size, size))
    for each in _finalists(data, filter, challengers, effort, offered):
        context = offered if each.codec.takes_context else NO_CONTEXT
        choice = encode(data, each.codec, each.level, filter, context), context
        score = len(choice[0].payload) / (1 - each.margin)
        if score < lowest and _is_sound(choice, data):
            best, lowest = choice, score

    if polish and kind != probe.DENSE and first_size * _POLISH_HOPE < lowest:
        polished = encode(data, _ZSTD, polish, filter, used)
        if len(polished.payload) < lowest:
            return polished, used
    return best


def _zstd_levels(size: int, share: float, effort: _Effort) -> tuple[int, int]:
    """The levels of the first run and of the second, or 0 for none."""
    if size > SMALL_BLOCK:
        return effort.large_level, effort.large_polish
    if effort.quick_reads and (share >= _LEANING or size <= TINY_BLOCK):
        return _LEANING_LEVEL, 0
    return _SMALL_LEVEL, effort.small_polish


def _finalists(
    data: bytes, filter: "Filter | None", challengers: list[Challenger], effort: _Effort, offered: Context
) -> list[Challenger]:
    """Those that run over the whole block: all if it is short, else at most the best on a sample."""
    if not challengers or len(data) <= 2 * effort.least_sample:
        return challengers
    leaning = [each for each in challengers if each.codec.takes_context]
    if leaning and offered != NO_CONTEXT:  # a sample would not show what the context is worth
        return leaning
    sample = probe.sample(filter.apply(data) if filter else data, max(effort.least_sample, len(data) // 32))
    scores = [len(each.codec.encode(sample, each.level)) / (1 - each.margin) for each in challengers]
    lowest = min(scores)
    to_beat = min(len(_ZSTD.encode(sample, _HEAT_LEVEL)), len(sample))
    return [challengers[scores.index(lowest)]] if lowest < to_beat else []


def _trial(data: bytes, filter: "Filter | None", bases: tuple[bytes, ...]) -> int:
    return len(encode(data, _ZSTD, _TRIAL_LEVEL, filter, Context(None, bases)).payload)


def _bases_pay(data: bytes, offered: Context, margin: float) -> bool:
    return _trial(data, None, offered.bases) < _trial(data, None, ()) * (1 - margin)


def _best_filter(data: bytes, offered: Context) -> "Filter | None":
    from .filters import suggest

    filters = suggest(data)
    if not filters:
        return None
    sizes = [_trial(data, each, offered.bases) for each in filters]
    if min(sizes) < _trial(data, None, offered.bases) * (1 - _FILTER_MARGIN):
        return filters[sizes.index(min(sizes))]
    return None


@cache
def _is_available(codec: Codec) -> bool:
    try:
        codec.encode(b"?")
    except (UnavailableCodecError, ImportError):
        return False
    return True
