"""One encoded block: an optional filter, then an algorithm."""

from functools import cache
from typing import TYPE_CHECKING, NamedTuple

from . import varint
from .context import NO_CONTEXT, Context
from .errors import CorruptDataError
from .registry import Codec, by_id

if TYPE_CHECKING:  # most blocks have no filter, so the filters load on first use
    from .filters import Filter

RECIPE = 17  # in place of a codec's id: the block is part of a container, and is rebuilt from its bases.
# Its filter's id then names the kind of container.
SLICE = 20  # likewise: the block is a stretch of its one base, a group that was compressed solid


class Encoded(NamedTuple):
    codec: int
    filter: int  # 0 for none; a filter's parameters lead the payload
    payload: bytes


def method_name(codec: int, filter_id: int) -> str:
    """The name that users see: `lzma`, or `x86+lzma`."""
    if not filter_id:
        return by_id(codec).name
    from .filters import name_of

    return f"{name_of(filter_id)}+{by_id(codec).name}"


def encode(
    data: bytes,
    codec: Codec,
    level: int | None = None,
    filter: "Filter | None" = None,
    context: Context = NO_CONTEXT,
) -> Encoded:
    """Filter `data`, then compress it. A filter that by its design cannot give `data` back is left out.

    The context is plain content. Its bases pass through the same filter, and its dictionary does not. A
    branch filter lines each base up with `data`, so a copy that is shifted as a whole still matches. Where
    code has moved by many different distances, it may do better unfiltered: with bases, try both.
    """
    filtered = filter.apply(data) if filter else data
    if not filter or not (filter.suits_any_data or filter.undo(filtered) == data):
        return Encoded(codec.id, 0, codec.encode(data, level, context))
    header = filter.pack()
    if not codec.takes_context:
        context = NO_CONTEXT
    origins = [0] * len(context.bases)
    if filter.converts_branches:
        from .filters.branches import matching_origin

        origins = [matching_origin(data, base) for base in context.bases]
        header += varint.pack(len(origins), *origins)
    payload = codec.encode(filtered, level, _filter_bases(context, filter, origins))
    return Encoded(codec.id, filter.id, header + payload)


def encode_slice(offset: int, filter_id: int) -> Encoded:
    """For a block that lies at `offset` in its group, having passed through a filter that has no parameters."""
    return Encoded(SLICE, filter_id, varint.pack(offset))


def decode(encoded: Encoded, size: int, context: Context = NO_CONTEXT) -> bytes:
    """Return the original `size` bytes. The context is given as plain, unfiltered content."""
    if encoded.codec == RECIPE:
        from .containers.recipe import follow

        return follow(encoded.payload, size, context.bases)
    if encoded.codec == SLICE:
        return _decode_slice(encoded, size, context)
    codec = by_id(encoded.codec)
    if not encoded.filter:
        return codec.decode(encoded.payload, size, context)
    filter, start = _filter_type().unpack(encoded.filter, encoded.payload)
    if not codec.takes_context:
        context = NO_CONTEXT
    origins = [0] * len(context.bases)
    if filter.converts_branches:
        origins, start = _read_origins(encoded.payload, start, len(context.bases))
    return filter.undo(codec.decode(encoded.payload[start:], size, _filter_bases(context, filter, origins)))


@cache
def _filter_type() -> "type[Filter]":
    """An import statement costs more than unpacking does, each time that it runs."""
    from .filters import Filter

    return Filter


def _decode_slice(encoded: Encoded, size: int, context: Context) -> bytes:
    filter, start = None, 0
    if encoded.filter:
        filter, start = _filter_type().unpack(encoded.filter, encoded.payload)
    (offset,), end = varint.unpack(encoded.payload, start, 1)
    if end != len(encoded.payload) or len(context.bases) != 1 or offset + size > len(context.bases[0]):
        raise CorruptDataError("a slice does not lie inside one group")
    content = context.bases[0][offset : offset + size]
    return filter.undo(content) if filter else content


def _read_origins(payload: bytes, start: int, base_count: int) -> tuple[list[int], int]:
    from .filters.branches import ORIGIN_LIMIT

    (count,), start = varint.unpack(payload, start, 1)
    if count != base_count:
        raise CorruptDataError(f"a filtered block names {count} bases, and {base_count} were given")
    origins, start = varint.unpack(payload, start, count)
    if any(origin >= ORIGIN_LIMIT for origin in origins):
        raise CorruptDataError("the origin of a base is out of range")
    return origins, start


def _filter_bases(context: Context, filter: "Filter", origins: list[int]) -> Context:
    return Context(context.dictionary, tuple(map(filter.apply, context.bases, origins)))
