"""Has a pool's encoders decode the slow records that a batch shares or leans on. That can cost as much as encoding."""

from collections.abc import Callable, Iterable
from contextlib import closing, suppress

from sqcodecs.choose.orders import Encoders, Stored
from sqcodecs.choose.shortlists import QUICK_DECODERS
from sqcodecs.encoded import Encoded
from sqcodecs.registry import CODECS

from ...errors import StoreError
from ..decoder import Decoder, Gathered

_SLOW = frozenset(codec.id for codec in CODECS) - QUICK_DECODERS


def decode_elsewhere(
    sources: Iterable[object], decoder: Decoder, encoders: Encoders, poll: Callable[[], object]
) -> None:
    """Give them, and all below them, their content. What does not match its hash is left for `decoder` to judge."""
    slow = [each for each in _with_bases(sources) if each.header.codec in _SLOW]
    for depth in sorted({each.depth for each in slow}):
        level: dict[
            int, tuple[Stored, list[Gathered]]
        ] = {}  # a base is gathered anew for each that leans on it
        for each in (each for each in slow if each.depth == depth):
            header = each.header
            with suppress(StoreError):
                encoded = Encoded(header.codec, header.filter, each.payload)
                stored = Stored(encoded, header.size, decoder.context_of(each))
                level.setdefault(header.id, (stored, []))[1].append(each)
        with closing(encoders.decode([stored for stored, _ in level.values()], poll)) as contents:
            for (_, copies), content in zip(level.values(), contents, strict=True):
                for each in copies:
                    decoder.offer(each, content)


def _with_bases(sources: Iterable[object]) -> list[Gathered]:
    found: dict[Gathered, None] = {}
    waiting = list(sources)
    for each in waiting:  # which grows
        if isinstance(each, Gathered) and each.content is None and each not in found:
            found[each] = None
            waiting += each.bases
    return list(found)
