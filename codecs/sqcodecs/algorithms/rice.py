"""Rice's code: Golomb's with a power of two as the divisor, so that a remainder is just the low bits."""

from . import _golomb


def encode(data: bytes, level: int = 0) -> bytes:
    """There is only one level."""
    return _golomb.encode(data, precision=0)


def decode(payload: bytes, size: int) -> bytes:
    return _golomb.decode(payload, size, precision=0)
