"""What a new writer makes of all that lies past the last commit."""

from contextlib import suppress
from typing import NamedTuple

from ..errors import DamagedError, DamagedIndexError
from ..host.backend import is_bad_medium, pack_name
from ..index.manifest import Position
from ..index.rows import Record, State
from .format.header import DATA, IMAGE, PART
from .format.packs import JOURNAL, PackFile, Packs
from .hints import HASH_PREFIX
from .store import Store

_NEWEST_IDS = 256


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


def require_own_index(store: Store) -> None:
    """With the index.db of another store, or of a copy that has gone its own way, every pack would pass for dead.

    Bytes that are merely damaged prove nothing, and so are let through. So is a bad sector.
    """
    try:
        _compare_with_packs(store)
    except OSError as error:
        if not is_bad_medium(error):
            raise


def _compare_with_packs(store: Store) -> None:
    state, (number, offset) = store.index.saved_state, store.index.resume
    name = f"packs/{pack_name(number if offset else state.image_pack)}"
    try:
        pack = store.packs[number if offset else state.image_pack]
    except DamagedError:
        raise DamagedError(f"{name} is missing, or index.db is another store's") from None
    fits = _has_record_end(pack, offset) if offset else _may_be_image(pack, state.sequence)
    if not (fits and pack.may_hold_commits):
        raise DamagedError(f"index.db does not go with {name}; one of them is damaged, or another store's")
    with suppress(DamagedIndexError):
        rows = store.index.records
        for record_id, record in [
            *rows.page(None, None, 1),
            *rows.page(max(0, state.next_record - _NEWEST_IDS))[-1:],
        ]:
            if _is_other_record(store, record_id, record):
                raise DamagedError(f"index.db and packs/{pack_name(record.pack)} are from different stores")


def _has_record_end(pack: PackFile, offset: int) -> bool:
    if offset >= pack.size:
        return offset == pack.size or (pack.heal() and offset <= pack.size)
    with suppress(DamagedError):
        return pack.header(offset) is not None
    return not any(found.offset < offset < found.offset + found.length for found in pack.scan())


def _may_be_image(pack: PackFile, sequence: int) -> bool:
    with suppress(DamagedError):
        first = pack.header(pack.start)
        return first.kind in (PART, IMAGE) and first.id == sequence and not pack.salt
    return True


def _is_other_record(store: Store, record_id: int, record: Record) -> bool:
    hint = (store.index.hints.get(record_id) or b"")[:HASH_PREFIX]
    with suppress(DamagedError):
        header = store.packs[record.pack].header(record.offset)
        return (header.id, header.size) != (record_id, record.size) or not header.digest.startswith(hint)
    return False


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
