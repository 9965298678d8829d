"""One encoded block: an optional filter, then an algorithm."""

from typing import NamedTuple

from .context import NO_CONTEXT, Context
from .registry import by_id


class Encoded(NamedTuple):
    codec: int
    filter: int  # 0 for none; a filter's parameters lead the payload
    payload: bytes


def method_name(codec: int, filter_id: int) -> str:
    """The name that users see: `lzma`, or `x86+lzma`."""
    return by_id(codec).name


def decode(encoded: Encoded, size: int, context: Context = NO_CONTEXT) -> bytes:
    """Return the original `size` bytes. The context is given as plain, unfiltered content."""
    return by_id(encoded.codec).decode(encoded.payload, size, context)
