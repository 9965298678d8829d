"""Joins similar blocks into groups that are compressed solid. Each member becomes a slice of its group.

A block is tied to those in which its content first appeared. Cutting a tie costs the shared bytes once more, but
only once for each group, so the ties of a block that many draw on count for little. Families grow along the
strongest ties until they are as large as a group may be, and then share groups as they fit.
"""

from collections import Counter
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Executor
from contextlib import closing
from typing import NamedTuple

from ..algorithms.jpeg_file import JPEG_START
from ..context import Context
from ..encoded import Encoded, decode, encode_slice
from ..parallel import TASK_SIZE, ordered_map
from ..policy import Policy
from . import probe
from .chooser import choose
from .contest import ZSTD, Choice
from .orders import Order, encoders_of
from .shortlists import SMALL_BLOCK
from .sketch import FEATURE_BYTES, Index, sketch

_RATE_BITS = 5
_TIES = 8
_PRICE = 24
_LEANING = 0.6  # with this share in stored blocks, a block does better on those than in a group
_DENSE = 0.97
_TOO_SHORT_TO_TELL = 1024


class _Shape(NamedTuple):
    size: int  # of a group
    member: int
    level: int
    # Only binary pieces of containers, such as class files. Plain files are promised a quicker cold read, and text
    # does better on a dictionary and bases than in a group this small.
    is_sparing: bool


_SHAPES = {"default": _Shape(512 << 10, SMALL_BLOCK, 15, True), "small": _Shape(8 << 20, 1 << 20, 18, False)}


class Group(NamedTuple):
    content: bytes
    encoded: Encoded
    slices: list[tuple[int, Encoded]]  # by their rising positions in `blocks`


class _Member(NamedTuple):
    filter: int
    filtered: bytes
    features: bytes


def encode_groups(
    blocks: Sequence[bytes],
    are_pieces: Sequence[bool],
    known: Sequence[bytes],
    policy: Policy,
    pool: Executor,
    poll: Callable[[], None] = lambda: None,
) -> Generator[Group, None, None]:
    """Blocks that are in none are left to `encode_batch`. Every slice has been decoded and compared."""
    shape = None if policy.codec else _SHAPES.get(policy.profile)
    if shape is None:
        return
    positions = [
        at
        for at, block in enumerate(blocks)
        if len(block) <= shape.member
        and (not shape.is_sparing or (are_pieces[at] and _is_plain_binary(block)))
    ]
    if len(positions) < 2:
        return
    found = ordered_map(_member, [blocks[at] for at in positions], len, pool, TASK_SIZE, poll)
    members = {at: member for at, member in zip(positions, found, strict=True) if member}
    stored = list(ordered_map(lambda block: _sketch(_filtered(block)[1]), known, len, pool, TASK_SIZE, poll))
    groups = _fill(_families(members, stored, shape.size), shape.size)

    worthwhile = [group for group in groups if len(group.positions) > 1]
    solid = Policy(codec=ZSTD.at_level(shape.level))

    def joined(family: _Family) -> Order:
        return Order(b"".join([members[at].filtered for at in family.positions]), solid)

    def sliced(family: _Family, content: bytes, whole: Choice) -> Group:
        slices, offset = [], 0
        for at in family.positions:
            encoded = encode_slice(offset, members[at].filter)
            if decode(encoded, len(blocks[at]), Context(None, (content,))) == blocks[at]:
                slices.append((at, encoded))
            offset += len(blocks[at])
        return Group(content, whole[0], sorted(slices))

    def encode(family: _Family) -> Group:
        order = joined(family)
        return sliced(family, order.data, choose(*order))

    if encoders := encoders_of(pool):
        orders = list(map(joined, worthwhile))
        with closing(encoders.choose(orders, poll)) as choices:
            yield from map(sliced, worthwhile, [order.data for order in orders], choices)
    else:
        with closing(ordered_map(encode, worthwhile, lambda group: group.size, pool, 0, poll)) as results:
            yield from results


def _is_plain_binary(block: bytes) -> bool:
    return probe.kind_of(block) == probe.BINARY and not _filtered(block)[0]


def _sketch(data: bytes) -> bytes:
    return sketch(data, _RATE_BITS)


def _filtered(block: bytes) -> tuple[int, bytes]:
    from ..filters import catalogues, gettext

    stripped = catalogues.strip(block)
    return (0, block) if stripped is block else (gettext().id, stripped)


def _member(block: bytes) -> _Member | None:
    """None for what needs a filter or a codec of its own, or would only add to what its neighbours' readers decode."""
    from ..filters import suggest

    filter_id, filtered = _filtered(block)
    if (
        not filter_id
        and len(block) > _TOO_SHORT_TO_TELL
        and probe.kind_of(block) == probe.BINARY
        and (
            block.startswith(JPEG_START) or suggest(block) or len(ZSTD.encode(block, 1)) > len(block) * _DENSE
        )
    ):
        return None
    return _Member(filter_id, filtered, _sketch(filtered))


class _Family:
    __slots__ = ("positions", "size")

    def __init__(self, positions: list[int], size: int) -> None:
        self.positions = positions
        self.size = size

    def take(self, other: "_Family") -> None:
        self.positions += other.positions
        self.size += other.size


def _families(members: dict[int, _Member], stored: list[bytes], limit: int) -> list[_Family]:
    positions, worth = list(members), 1 << _RATE_BITS
    sketches = [*stored, *(member.features for member in members.values())]
    origins = Index(len(sketches), sum(map(len, sketches)) // FEATURE_BYTES, reach=1)
    for features in stored:
        origins.add(features, _PRICE, 0, 0)
    families: dict[int, _Family] = {}
    ties: list[tuple[int, int, int]] = []
    for at, (_, filtered, features) in members.items():
        picks = origins.cover(features, worth, 1, 1, _TIES) if features else []
        origins.add(features, _PRICE, 0, 0)
        held = sum([gain for origin, gain in picks if origin < len(stored)])
        if held * FEATURE_BYTES <= _LEANING * worth * len(features):
            families[at] = _Family([at], len(filtered))
            ties += [(positions[each - len(stored)], at, gain) for each, gain in picks if each >= len(stored)]

    drawn_on = Counter(origin for origin, _, _ in ties)
    leaders = {at: at for at in families}  # a family goes by its first member

    def leader(at: int) -> int:
        while leaders[at] != at:
            leaders[at] = leaders[leaders[at]]
            at = leaders[at]
        return at

    for origin, at, _ in sorted(ties, key=lambda tie: -tie[2] / drawn_on[tie[0]]):
        if origin in leaders:
            first, second = sorted((leader(origin), leader(at)))
            if first != second and families[first].size + families[second].size <= limit:
                families[first].take(families.pop(second))
                leaders[second] = first
    return list(families.values())


def _fill(families: list[_Family], limit: int) -> list[_Family]:
    """The largest first, each into the first group that has room."""
    groups: list[_Family] = []
    for family in sorted(families, key=lambda family: -family.size):
        if group := next((group for group in groups if group.size + family.size <= limit), None):
            group.take(family)
        else:
            groups.append(family)
    return groups
