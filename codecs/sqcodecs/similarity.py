"""Finds blocks that share content."""

FEATURE_SIZE = 3


def signature(data: bytes) -> bytes:
    """A few features of FEATURE_SIZE bytes each, short enough to keep for every stored block.

    Similar blocks, shifted ones too, are likely to have a feature in common.
    """
    return b""
