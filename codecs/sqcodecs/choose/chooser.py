"""Picks the algorithm for a block from its content. No clock is ever read, so the choice is repeatable."""

from ..context import NO_CONTEXT, Context
from ..encoded import Encoded, encode
from ..policy import Policy
from ..registry import Codec
from .contest import RAW, SMALL_LEVEL, ZSTD, Choice, Contest, is_sound, with_zstd
from .shortlists import SMALL_BLOCK

_NAMED_LEVELS = {
    "fast": {"zstd": 3, "brotli": 2, "lzma": 1, "deflate": 1, "ppmd": 4, "cm": 1},
    "max": {"zstd": 19, "lz4": 12, "brotli": 11, "lzma": 10, "deflate": 9},
}


def quick(data: bytes) -> Encoded:
    """Encode as fast as is useful, without context: for data that is short-lived or will be encoded again."""
    payload = ZSTD.encode(data, 1)
    return Encoded(ZSTD.id, 0, payload) if len(payload) < len(data) else Encoded(RAW.id, 0, data)


def choose(
    data: bytes, policy: Policy, offered: Context = NO_CONTEXT, share: float = 0.0, is_base: bool = False
) -> Choice:
    """Encode `data` in the best way that the policy affords. Also return the part of `offered` that was used.

    A pure function of its arguments. Data that does not shrink comes back raw. `share` is the part of `data`
    that the bases are known to hold. `is_base` says that other blocks will be read through this one.
    """
    if policy.codec is not None:
        choice = _named(data, policy.codec, policy.profile, offered, share)
    elif policy.profile == "fast":
        choice = with_zstd(data, SMALL_LEVEL if len(data) <= SMALL_BLOCK else 1, None, offered, share)
    else:
        choice = Contest(data, policy.profile, offered, share, is_base).run()
    if choice is None or len(choice[0].payload) >= len(data):
        return Encoded(RAW.id, 0, data), NO_CONTEXT
    return choice


def _named(data: bytes, codec: Codec, profile: str, offered: Context, share: float) -> Choice | None:
    level = _NAMED_LEVELS.get(profile, {}).get(codec.name)
    if codec == ZSTD:
        return with_zstd(data, level, None, offered, share)
    context = offered if codec.takes_context else NO_CONTEXT
    choice = encode(data, codec, level, None, context), context
    return choice if len(choice[0].payload) < len(data) and is_sound(choice, data) else None
