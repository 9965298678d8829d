"""Golomb's code, for counters and samples: the steps between them, divided by a number fitted to the data."""

from . import _golomb

_PRECISION = 3  # bits of the divisor after its leading 1: more would cost more than they gain


def encode(data: bytes, level: int = 0) -> bytes:
    """There is only one level."""
    return _golomb.encode(data, _PRECISION)


def decode(payload: bytes, size: int) -> bytes:
    return _golomb.decode(payload, size, _PRECISION)
