"""Finds or trains the dictionary for one kind of small block, and keeps a new one only if it pays."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import NamedTuple

from ..algorithms import zstd
from ..context import Context, Dictionary
from ..encoded import Encoded
from ..policy import Policy
from .chooser import choose, gives_back
from .contest import BASE_REFERENCE
from .orders import Order, propose_all
from .shortlists import SHORT_BLOCK

DICTIONARY_MIN_BYTES = 256 << 10  # of small blocks in a batch; with less, no dictionary is trained

_COPIES = 2  # a store keeps each dictionary twice, since so much depends on it
_RECORD_OVERHEAD = 64
_FEWEST_BLOCKS = 32
_LEAST_LESSON = DICTIONARY_MIN_BYTES // 2  # of one kind
_LONGEST_LESSON = 32 << 10  # of one block
_COVERED = 0.5  # a block with this much in its bases has no use for a dictionary
_SHOPPING_BYTES = 128 << 10
_SHOPPING_LEVEL = 3
_MOST_TESTED = 256
_LEAST_STEP = 11  # so that the estimate adds at most a fifth to the work


class _Limits(NamedTuple):
    lesson: int  # bytes trained on
    size: int
    part: int  # the dictionary is one part in this many of the blocks that it is for


_LIMITS = {
    "fast": _Limits(1 << 20, 64 << 10, 64),
    "default": _Limits(4 << 20, 256 << 10, 48),
    "small": _Limits(4 << 20, 256 << 10, 48),
    "max": _Limits(16 << 20, 1 << 20, 32),
}


class Pupil(NamedTuple):
    """A small block, and the bases that are planned for it."""

    content: bytes
    bases: tuple[bytes, ...]
    share: float


class NewDictionary(NamedTuple):
    """A dictionary trained for this batch. It takes the next position after the dictionaries so far."""

    dictionary: Dictionary
    encoded: Encoded  # without context


def dictionary_for(
    pupils: Sequence[Pupil],
    existing: Sequence[Dictionary],
    policy: Policy,
    pool: Executor,
    poll: Callable[[], None],
) -> NewDictionary | Dictionary | None:
    """The dictionary to offer to all of `pupils`. `poll` may raise to stop."""
    needy = [content for content, _, share in pupils if share < _COVERED or len(content) <= SHORT_BLOCK]
    current = _best_existing(needy or [pupil.content for pupil in pupils], existing)
    total = sum(map(len, needy))
    if total < _LEAST_LESSON or len(needy) < _FEWEST_BLOCKS:
        return current
    limits = _LIMITS[policy.profile]
    lessons = _spread([_as_encoded(content, policy)[:_LONGEST_LESSON] for content in needy], limits.lesson)
    try:
        trained = zstd.library.train_dict(lessons, min(max(total // limits.part, 4096), limits.size))
    except zstd.library.ZstdError:  # the blocks have nothing in common
        return current
    dictionary = Dictionary(trained.dict_content)
    step = max(len(pupils) // _MOST_TESTED, _LEAST_STEP) | 1  # odd, as files often come in pairs
    own = Order(dictionary.content, policy, is_base=True)
    trials = [
        _trial(pupil, each, policy) for pupil in pupils[step // 2 :: step] for each in (current, dictionary)
    ]
    proposal, *tried = propose_all([own, *trials], pool, poll)
    costs = [len(encoded.payload) + BASE_REFERENCE * len(used.bases) for encoded, used in tried]
    saving = step * (sum(costs[::2]) - sum(costs[1::2]))
    if saving <= _COPIES * (len(proposal[0].payload) + _RECORD_OVERHEAD):
        return current
    return NewDictionary(dictionary, (proposal if gives_back(proposal, own.data) else choose(*own))[0])


def _as_encoded(content: bytes, policy: Policy) -> bytes:
    """A dictionary should not learn the tables that the gettext filter takes out."""
    if policy.codec or policy.profile == "fast":
        return content
    from ..filters import catalogues

    return catalogues.strip(content)


def _spread(contents: list[bytes], limit: int) -> list[bytes]:
    """Evenly spaced ones, of about `limit` bytes together."""
    return contents[:: sum(map(len, contents)) // limit + 1]


def _best_existing(contents: list[bytes], existing: Sequence[Dictionary]) -> Dictionary | None:
    if not existing:
        return None
    sample = _spread([content[:8192] for content in contents], _SHOPPING_BYTES)[:_MOST_TESTED]

    def size_with(dictionary: Dictionary | None) -> int:
        return sum(len(zstd.encode(content, _SHOPPING_LEVEL, Context(dictionary))) for content in sample)

    return min([None, *existing], key=size_with)


def _trial(pupil: Pupil, dictionary: Dictionary | None, policy: Policy) -> Order:
    """Where zstd will do the work, its low levels tell as much as its high ones."""
    if policy in (Policy("default"), Policy("small")):
        policy = Policy("fast")
    return Order(pupil.content, policy, Context(dictionary, pupil.bases), pupil.share)
