"""Picks the algorithm for a block from its content."""

from .context import NO_CONTEXT, Context
from .encoded import Encoded
from .policy import Policy
from .registry import by_name


def quick(data: bytes) -> Encoded:
    """Encode as fast as is useful, without context: for data that will be encoded again, or is short-lived."""
    payload = by_name("zstd").encode(data, 1)
    return Encoded(1, 0, payload) if len(payload) < len(data) else Encoded(0, 0, data)


def choose(data: bytes, policy: Policy, offered: Context = NO_CONTEXT) -> tuple[Encoded, Context]:
    """Encode `data` in the best way that the policy affords. Also return the part of `offered` that was used.

    A pure function of its arguments. Data that does not shrink comes back raw.
    """
    codec = policy.codec or by_name("zstd")
    payload = codec.encode(data)
    return (Encoded(codec.id, 0, payload) if len(payload) < len(data) else Encoded(0, 0, data)), NO_CONTEXT
