"""The trials that pick a block's algorithm above `fast`.

zstd goes first, at a low level: it is cheap, and settles which filter and which context pay. At `max`, cm
comes next, and a clear win ends the contest. Then the shortlist for that kind of content is tried on a
sample, and the best of it runs over the whole block. Last, zstd runs at a high level if it could still win.
"""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

from ..algorithms.jpeg_file import JPEG_START
from ..context import NO_CONTEXT, Context
from ..encoded import Encoded, encode
from ..errors import UnavailableCodecError
from ..registry import Codec, by_name
from . import probe
from .shortlists import (
    QUICK_DECODERS,
    SHORT_BLOCK,
    SHORTLISTS,
    SMALL_BLOCK,
    TINY_BLOCK,
    Challenger,
)

if TYPE_CHECKING:
    from ..filters import Filter

Choice = tuple[Encoded, Context]

RAW, ZSTD, CM, JPEG = map(by_name, ("raw", "zstd", "cm", "jpeg"))
SMALL_LEVEL = 5  # of zstd's first run over a small block
BASE_REFERENCE = 3  # bytes that a store spends on naming a base

_MEDIUM_BLOCK = (
    32 << 10
)  # the few small blocks above this hold most of the bytes, and so take most of the time
_TRIAL_LEVEL = 3
_HEAT_LEVEL = 9
_SAMPLE_PART = 32
_CLOSE = 0.7  # with this share of a block in its bases, nothing without them can win
_LEANING = 0.3  # from this share on, a high level would spend most of its time on indexing the bases
_POLISH_HOPE = 0.85  # a high level seldom gets below this part of a low level's size
_DENSE = 0.97  # of its own size: zstd gains next to nothing
_FILTER_MARGIN = 0.01
_CM_CLEAR_WIN = 0.97  # of zstd's size
_CM_DENSE_MARGIN = 0.015
_CM_FUTILE_RATIO = 200  # where zstd reaches it, too few bytes are left to be worth cm's time
_SMALLEST_JPEG = 2048
_JPEG_MARGIN = 0.03
_LIGHT_BYTES = 8 << 10  # up to here zstd reads a dictionary's tables in place; beyond, it copies them


class _Effort(NamedTuple):
    large_level: int  # of zstd's first run over a large block
    small_polish: int  # of its second run; 0 for none
    medium_polish: int
    large_polish: int
    leaning_level: int  # of the only run over a block that is tiny or leans on others; 0 for no such shortcut
    bases_margin: float  # what bases must save a large block, whose reads they slow down
    least_sample: int
    quick_reads: bool


_EFFORTS = {
    "default": _Effort(9, 15, 8, 0, 8, 0.2, 4096, True),
    "small": _Effort(9, 19, 19, 18, 15, 0.1, 4096, True),
    "max": _Effort(5, 19, 19, 19, 0, 0.03, 2048, False),
}


def with_zstd(
    data: bytes, level: int | None, filter: "Filter | None", offered: Context, share: float
) -> Choice:
    """zstd takes the dictionary or the bases, never both."""
    dictionary, bases = offered
    if dictionary is None or not bases:
        return encode(data, ZSTD, level, filter, offered), offered
    leaning = Context(None, bases)
    first = encode(data, ZSTD, level, filter, leaning)
    if share < _CLOSE or len(data) <= SHORT_BLOCK:
        alone = Context(dictionary)
        second = encode(data, ZSTD, level, filter, alone)
        if len(second.payload) <= len(first.payload) + BASE_REFERENCE * len(bases):
            return second, alone
    return first, leaning


class Contest:
    def __init__(self, data: bytes, profile: str, offered: Context, share: float, is_base: bool) -> None:
        self._data = data
        self._profile = profile
        self._effort = _EFFORTS[profile]
        self._offered = offered
        self._share = share
        self._is_base = is_base
        if offered.bases and len(data) > SMALL_BLOCK and not self._bases_pay():
            self._offered, self._share = Context(offered.dictionary), 0.0
        self._filter = self._best_filter() if len(data) > TINY_BLOCK else None

    def run(self) -> Choice:
        data = self._data
        level, polish = self._zstd_levels()
        best = with_zstd(data, level, self._filter, self._offered, self._share)
        zstd_size, zstd_context = len(best[0].payload), best[1]
        lowest = float(min(zstd_size, len(data)))
        kind = self._kind(zstd_size)

        if (
            data.startswith(JPEG_START)
            and len(data) > _SMALLEST_JPEG
            and zstd_size * _CM_FUTILE_RATIO > len(data)
        ):
            with suppress(UnavailableCodecError):
                choice = encode(data, JPEG), NO_CONTEXT
                if len(choice[0].payload) < lowest * (1 - _JPEG_MARGIN):
                    return choice

        if self._profile == "max" and self._cm_is_promising(kind, zstd_size):
            choice = encode(data, CM, None, self._cm_filter(kind), self._offered), self._offered
            if len(choice[0].payload) < lowest * _CM_CLEAR_WIN and kind != probe.TINY:
                return choice
            if len(choice[0].payload) < lowest:
                best, lowest = choice, len(choice[0].payload)

        is_heavy = self._profile == "max" and len(data) + sum(map(len, zstd_context.bases)) > _LIGHT_BYTES
        with _in_place_of_cm(polish, zstd_context) if is_heavy else nullcontext():
            for each in self._finalists(self._challengers(kind, zstd_context)):
                choice = encode(data, each.codec, each.level, self._filter), NO_CONTEXT
                score = len(choice[0].payload) / (1 - each.margin)
                if score < lowest:
                    best, lowest = choice, score

            if polish and kind != probe.DENSE and zstd_size * _POLISH_HOPE < lowest:
                polished = encode(data, ZSTD, polish, self._filter, zstd_context)
                if len(polished.payload) < lowest:
                    return polished, zstd_context
        return best

    def _trial(self, filter: "Filter | None", bases: tuple[bytes, ...]) -> int:
        return len(encode(self._data, ZSTD, _TRIAL_LEVEL, filter, Context(None, bases)).payload)

    def _bases_pay(self) -> bool:
        return self._trial(None, self._offered.bases) < self._trial(None, ()) * (
            1 - self._effort.bases_margin
        )

    def _best_filter(self) -> "Filter | None":
        from ..filters import suggest

        filters = suggest(self._data)
        if not filters:
            return None
        if not filters[0].suits_any_data:  # it goes by a header, and only ever takes something out
            return filters[0]
        sizes = [self._trial(each, self._offered.bases) for each in filters]
        if min(sizes) < self._trial(None, self._offered.bases) * (1 - _FILTER_MARGIN):
            return filters[sizes.index(min(sizes))]
        return None

    def _zstd_levels(self) -> tuple[int, int]:
        """The levels of the first run and of the second, or 0 for none."""
        size, effort = len(self._data), self._effort
        if size > SMALL_BLOCK:
            return effort.large_level, effort.large_polish
        if effort.leaning_level and (self._share >= _LEANING or size <= TINY_BLOCK):
            return effort.leaning_level, 0
        return SMALL_LEVEL, effort.small_polish if size <= _MEDIUM_BLOCK else effort.medium_polish

    def _kind(self, zstd_size: int) -> str:
        if len(self._data) <= TINY_BLOCK:
            return probe.TINY
        if self._filter and self._filter.name in ("delta", "planes"):
            return probe.SAMPLES
        kind = probe.kind_of(self._data)
        return probe.DENSE if kind == probe.BINARY and zstd_size > len(self._data) * _DENSE else kind

    def _sample(self, data: bytes) -> bytes:
        return probe.sample(data, max(self._effort.least_sample, len(data) // _SAMPLE_PART))

    def _cm_is_promising(self, kind: str, zstd_size: int) -> bool:
        if zstd_size * _CM_FUTILE_RATIO < len(self._data) or not _is_available(CM):
            return False
        if kind != probe.DENSE:
            return True
        sample = self._sample(self._data)
        return len(CM.encode(sample)) < len(sample) * (1 - _CM_DENSE_MARGIN)

    def _cm_filter(self, kind: str) -> "Filter | None":
        """cm has its own models of samples, which a filter often upsets."""
        if kind != probe.SAMPLES or self._filter is None:
            return self._filter
        if self._filter.width == 1:  # as in pictures, where cm uses rows that a sample is too short to show
            return None
        sample = self._sample(self._data)
        return min((None, self._filter), key=lambda filter: len(encode(sample, CM, None, filter).payload))

    def _challengers(self, kind: str, zstd_context: Context) -> list[Challenger]:
        """None of them takes context, so they stand no chance where that counts for much."""
        quick_reads = self._effort.quick_reads
        if self._share >= _CLOSE or (quick_reads and kind != probe.BINARY and zstd_context != NO_CONTEXT):
            return []
        size = len(self._data)
        return [
            each
            for each in SHORTLISTS[self._profile][kind]
            if each.smallest <= size <= each.largest
            and (each.codec.id in QUICK_DECODERS or not (self._is_base and quick_reads))
            and _is_available(each.codec)
        ]

    def _finalists(self, challengers: list[Challenger]) -> list[Challenger]:
        """Those that run over the whole block: all if it is short, else at most the best on a sample."""
        if not challengers or len(self._data) <= 2 * self._effort.least_sample:
            return challengers
        sample = self._sample(self._filter.apply(self._data) if self._filter else self._data)
        # The slow algorithms learn as they go, so a short sample shows only about half of their lead.
        shown = 0.5 if len(self._data) <= SMALL_BLOCK else 1
        scores = [
            len(each.codec.encode(sample, each.level)) / (1 - each.margin * shown) for each in challengers
        ]
        to_beat = min(len(ZSTD.encode(sample, _HEAT_LEVEL)), len(sample))
        return [challengers[scores.index(min(scores))]] if min(scores) < to_beat else []


@contextmanager
def _in_place_of_cm(polish: int, context: Context) -> Iterator[None]:
    """The libraries' highest levels need as much memory as cm. They take its share, and keep none of it."""
    from ..algorithms import _cm_memory, zstd

    with _cm_memory.shared.room():
        try:
            yield
        finally:
            zstd.release(polish, context.dictionary)


@cache
def _is_available(codec: Codec) -> bool:
    try:
        codec.encode(b"?")
    except (UnavailableCodecError, ImportError):
        return False
    return True
