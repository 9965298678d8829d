"""Making a failing input small."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

Item = TypeVar("Item")


def shrink(
    items: Sequence[Item],
    fails: Callable[[list[Item]], bool],
    simpler: Callable[[Item], Iterable[Item]] = lambda item: (),
) -> list[Item]:
    """A part of `items` that still fails, but would not without any one item, nor with one made `simpler`.

    `items` must fail, and `simpler` must not lead round in a circle.
    """
    best = _failing_prefix(list(items), fails)
    while True:
        smaller = _simplify(_drop_runs(best, fails), fails, simpler)
        if smaller == best:
            return best
        best = smaller


def simpler_bytes(byte: int) -> list[int]:
    """Zero, and the byte without each of its set bits."""
    return sorted({0, *(byte & ~(1 << shift) for shift in range(8))} - {byte})


def _failing_prefix(items: list[Item], fails: Callable[[list[Item]], bool]) -> list[Item]:
    """A coder that has gone wrong stays wrong, so most of a long input is cheap to cut off."""
    length = 0
    while length < len(items) and not fails(items[:length]):
        length = 2 * length or 1
    return items[:length]


def _drop_runs(items: list[Item], fails: Callable[[list[Item]], bool]) -> list[Item]:
    for power in reversed(range(len(items).bit_length())):
        run = 1 << power
        for end in range(len(items), 0, -run):
            candidate = items[: max(end - run, 0)] + items[end:]
            if fails(candidate):
                items = candidate
    return items


def _simplify(
    items: list[Item], fails: Callable[[list[Item]], bool], simpler: Callable[[Item], Iterable[Item]]
) -> list[Item]:
    for index in range(len(items)):
        candidates = ([*items[:index], item, *items[index + 1 :]] for item in simpler(items[index]))
        items = next(filter(fails, candidates), items)
    return items
