"""Carrying out a plan: move what is alive out of packs that are partly dead, then remove them."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress

from ...errors import DamagedError, StoreError
from ...host.backend import is_bad_medium
from ...host.space import is_full
from ..format.header import DATA, DICTIONARY, TWIN
from ..format.packs import DATA_LANE, SPARE, Found
from ..transaction import Transaction
from ..writable import WritableStore
from .last_copies import without_last_copies
from .plan import CLOSING, URGENT, Plan, Thoroughness, holds_needed_commits, plan

_GROUP_BYTES = 2 << 20


def compact(
    store: WritableStore, thoroughness: Thoroughness, advance: Callable[[int], None] = lambda size: None
) -> None:
    """Safe to interrupt, and to run beside readers and writers. A pack that cannot all be read is kept."""
    with store.reclaiming:
        if (planned := plan(store, thoroughness)).packs:
            _carry_out(store, planned, advance)


def remove_dead_packs(store: WritableStore, advance: Callable[[int], None] = lambda size: None) -> None:
    """Commit, and remove the packs that this leaves unneeded. Beside a reader, they wait for another day."""
    store.require_healthy()
    with store.appending:
        work = store.appender.unsynced()
    store.appender.sync(work)  # which seals those that are full
    with store.appending:  # nothing is ever appended to them again, so they stay dead
        in_use = {number for number, _ in store.index.packs.items()} | store.appender.open_numbers
        unused = [number for number in store.packs.numbers() if number not in in_use]
    dead = without_last_copies(
        store, [number for number in unused if not holds_needed_commits(store, number)], advance
    )
    store.commit()
    if any(map(store.parity.shape, dead)):  # what has moved out of them must not be left without parity
        with store.protection.in_passing():
            store.protection.cover_packs(lambda size: advance(0))
    with store.without_readers() as alone:
        if alone and dead:
            store.remove_packs(dead)


def finish(
    store: WritableStore,
    thoroughness: Thoroughness = CLOSING,
    advance: Callable[[int], None] = lambda size: None,
) -> None:
    """A writer's last act: save all, and leave the store tidy. Raises only if changes could not be saved."""
    store.closing = True
    store.commit()
    with suppress(OSError, StoreError):
        compact(store, thoroughness, advance)
    store.finish()


def despite_full_disk(store: WritableStore, rewrite: Callable[[], object]) -> None:
    """Run a rewrite that can resume. Whenever it fills the disk, free what it has replaced and run it again."""
    while True:
        try:
            rewrite()
            return
        except OSError as error:
            if not is_full(error):
                raise
            before = store.space.room()
            store.commit()
            compact(store, URGENT)
            if store.space.room() < before + store.space.pack_limit:
                raise


def _carry_out(store: WritableStore, planned: Plan, advance: Callable[[int], None]) -> None:
    with store.appending:
        for pack in planned.packs:
            store.appender.end_pack(pack.number)
    emptied: set[int] = set()
    moved = 0

    def reclaim() -> None:
        remove_dead_packs(store, advance)
        if emptied & planned.need_image:
            store.commit(image=True)
            remove_dead_packs(store, advance)
        emptied.clear()

    for number, _, live, _ in planned.packs:
        if live and emptied and (moved >= store.space.pack_limit * 4 or store.space.room() < live):
            reclaim()
            moved = 0
        if not live or (store.space.room_for_moving() >= live and _empty(store, number, advance)):
            moved += live
            emptied.add(number)
    if emptied:
        reclaim()


def _empty(store: WritableStore, number: int, advance: Callable[[int], None]) -> bool:
    """Returns whether that worked."""
    try:
        for group in _live_records(store, number):
            _move(store, group)
            advance(sum(found.length for found, _ in group))
    except OSError as error:
        if not is_full(error):
            raise
        return False
    if store.view(store.index.packs.get, number):
        store.stuck_packs[number] = time.monotonic()
        return False
    return True


def _live_records(store: WritableStore, number: int) -> Iterator[list[tuple[Found, bytes]]]:
    group: list[tuple[Found, bytes]] = []
    group_bytes = 0
    try:
        with suppress(StoreError):  # what is damaged stays, and the rest can still move
            pack = store.packs[number]
            for found in pack.scan():
                if store.view(_is_current, store, found):
                    with suppress(DamagedError):  # a sealed payload cannot be moved without opening it
                        group.append((found, pack.record(found.offset, found.length)[1]))
                        group_bytes += found.length
                if group_bytes >= _GROUP_BYTES:
                    yield group
                    group, group_bytes = [], 0
    except OSError as error:
        if is_bad_medium(error):
            store.stuck_packs[number] = time.monotonic()  # so that the next compaction gets to the others
        raise
    yield group


def _is_current(store: WritableStore, found: Found) -> bool:
    record = store.records.get(found.header.id) if found.header.kind in (DATA, DICTIONARY, TWIN) else None
    return record is not None and (record.pack, record.offset) == (found.pack, found.offset)


def _move(store: WritableStore, group: list[tuple[Found, bytes]]) -> None:
    def point(transaction: Transaction, found: Found, copy: Found) -> None:
        if _is_current(store, found):
            transaction.move_record(copy)

    for lane in DATA_LANE, SPARE:
        moving = [
            (found, payload) for found, payload in group if (found.header.kind == TWIN) == (lane == SPARE)
        ]
        if moving:
            with store.copying(
                lane, [(found.header, payload) for found, payload in moving], urgent=True
            ) as copies:
                for (found, _), copy in zip(moving, copies, strict=True):
                    store.change(point, found, copy)
