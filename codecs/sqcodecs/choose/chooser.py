"""Picks the algorithm for a block from its content. No clock is ever read, so the choice is repeatable."""

from ..context import NO_CONTEXT, Context
from ..encoded import Encoded, decode, encode
from ..errors import CodecError
from ..policy import Policy
from ..registry import Codec, by_name
from .contest import RAW, SMALL_LEVEL, ZSTD, Choice, Contest, with_zstd
from .shortlists import SMALL_BLOCK

_NAMED_LEVELS = {
    "fast": {"zstd": 3, "brotli": 2, "lzma": 1, "deflate": 1, "ppmd": 4, "cm": 1},
    "small": {"zstd": 19, "lz4": 9, "brotli": 9, "deflate": 9},
    "max": {"zstd": 19, "lz4": 12, "brotli": 11, "lzma": 10, "deflate": 9},
}
# PPMd is a library too, but one that has lost data before.
_MATURE = frozenset(by_name(name).id for name in ("raw", "zstd", "lz4", "brotli", "lzma", "bzip2", "deflate"))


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
    Where `is_verified` says so, the result has been decoded and compared with `data`.
    """
    return confirm(propose(data, policy, offered, share, is_base), data, policy)


def propose(
    data: bytes, policy: Policy, offered: Context = NO_CONTEXT, share: float = 0.0, is_base: bool = False
) -> Choice:
    """`choose` without its check: good for a size, and not to be stored before `confirm`."""
    if policy.codec is not None:
        choice = _named(data, policy.codec, policy.profile, offered, share)
    elif policy.profile == "fast":
        choice = with_zstd(data, SMALL_LEVEL if len(data) <= SMALL_BLOCK else 1, None, offered, share)
    else:
        choice = Contest(data, policy.profile, offered, share, is_base).run()
    return choice if len(choice[0].payload) < len(data) else _raw(data)


def confirm(choice: Choice, data: bytes, policy: Policy) -> Choice:
    """`choice` if it is sound. If not, plain zstd, or raw where that fails too or an algorithm was named."""
    if is_sound(choice, data, policy):
        return choice
    if policy.codec is None:
        spare = with_zstd(data, None, None, choice[1], 0.0)
        if len(spare[0].payload) < len(data) and is_sound(spare, data, policy):
            return spare
    return _raw(data)


def is_verified(encoded: Encoded, policy: Policy) -> bool:
    """Whether `choose` and `encode_batch` have decoded this result of theirs, with its context.

    They trust only the plain output of a mature library, and at `max`, where a check costs least, not even that.
    """
    return policy.profile == "max" or encoded.filter != 0 or encoded.codec not in _MATURE


def is_sound(choice: Choice, data: bytes, policy: Policy) -> bool:
    """Decode and compare, unless the result is one to trust."""
    return not is_verified(choice[0], policy) or gives_back(choice, data)


def gives_back(choice: Choice, data: bytes) -> bool:
    encoded, context = choice
    try:
        return decode(encoded, len(data), context) == data
    except CodecError:
        return False


def _raw(data: bytes) -> Choice:
    return Encoded(RAW.id, 0, data), NO_CONTEXT


def _named(data: bytes, codec: Codec, profile: str, offered: Context, share: float) -> Choice:
    level = _NAMED_LEVELS.get(profile, {}).get(codec.name)
    if codec == ZSTD:
        return with_zstd(data, level, None, offered, share)
    context = offered if codec.takes_context else NO_CONTEXT
    return encode(data, codec, level, None, context), context
