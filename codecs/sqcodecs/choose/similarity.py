"""Finds stored blocks that share content with a new one."""

from .sketch import lowest

FEATURE_SIZE = 3

_TINY = 256  # bytes; a base would save a smaller block less than its features cost
_SMALL = 2048
_BYTES_PER_EXTRA_FEATURE = 1 << 16
_MOST_FEATURES = 32


def signature(data: bytes) -> bytes:
    """A few features of FEATURE_SIZE bytes each, short enough to keep for every stored block.

    Similar blocks, shifted ones too, are likely to have a feature in common.
    """
    size = len(data)
    if size < _TINY:
        return b""
    return lowest(data, 2 if size < _SMALL else min(4 + size // _BYTES_PER_EXTRA_FEATURE, _MOST_FEATURES))
