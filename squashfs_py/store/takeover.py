"""What a new writer makes of all that lies past the last commit."""

from typing import NamedTuple

from ..errors import DamagedError
from ..index.manifest import Position
from ..index.rows import State
from .format.header import DATA
from .format.packs import JOURNAL, PackFile, Packs


class Crash(NamedTuple):
    """What a writer that was cut off left. Empty after an orderly end."""

    packs: set[int]
    next_record: int


def packs_to_keep(
    packs: Packs, numbers: list[int], state: State, position: Position, is_noted: bool
) -> set[int]:
    """Those that may hold more than a writer that was cut off leaves. A repair can look into them.

    `is_noted` says that the last writer's note names this very commit as its newest.
    """
    newer = [number for number in numbers if number >= state.next_pack]
    kept = set() if _are_leftovers(packs, newer, state.next_pack) else set(newer)
    for number in numbers:
        if number >= position.pack and number not in kept:
            if _has_dropped_tail(packs[number], position.offset if number == position.pack else 0, is_noted):
                kept.add(number)
    return kept


def _has_dropped_tail(pack: PackFile, offset: int, is_noted: bool) -> bool:
    """Whether anything but drafts follows: a commit that was taken for torn, or bytes that may have been one."""
    if not pack.may_hold_commits or (pack.lane == JOURNAL and not pack.salt):  # the latter is an image
        return False
    end = max(offset, pack.start)
    for found in pack.scan(end):
        if found.offset != end or found.header.kind != DATA:
            return True
        end += found.length
    if end >= pack.size:
        return False
    try:
        # A kill can cut a draft short. So can damage, which may have taken commits with it.
        return not is_noted or pack.header(end).kind != DATA
    except DamagedError:
        return True


def _are_leftovers(packs: Packs, newer: list[int], first: int) -> bool:
    """Whether packs newer than the last commit are just what a crash leaves: ours, and none of them missing."""
    try:
        return newer == list(range(first, first + len(newer))) and all(
            packs[number].looks_like_ours() for number in newer
        )
    except DamagedError:
        return False
