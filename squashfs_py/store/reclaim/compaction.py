"""Returning dead space: move what is alive out of packs that are partly dead, then remove them."""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from ...errors import StoreError
from ...host.space import is_full
from ...index.rows import STRAY
from ..format.header import DATA, DICTIONARY, TWIN, Header
from ..format.packs import DATA_LANE, PACK_HEADER_SIZE, SPARE, Found
from ..store import Store
from ..writable import WritableStore

_GROUP_BYTES = 2 << 20
_MANY_SMALL_PACKS = 24


class Thoroughness(NamedTuple):
    pack_share: float  # of a pack that must be dead for it to be worth rewriting
    store_share: float  # of the live bytes that must be won in all, or nothing is done
    least: int  # and at least this many bytes
    journal_share: float  # old commits go once they take this many times what an image does


BUSY = Thoroughness(0.5, 0.25, 32 << 20, 4)
IDLE = Thoroughness(0.2, 0.05, 256 << 10, 1)
CLOSING = Thoroughness(0.1, 0, 0, 0.1)
URGENT = Thoroughness(0.02, 0, 0, 0.5)  # the disk is full
COMPLETE = Thoroughness(0, 0, 0, 0)


class PackUse(NamedTuple):
    number: int
    size: int
    live: int  # STRAY for a pack that no commit accounts for

    @property
    def dead(self) -> int:
        return 0 if self.live == STRAY else max(0, self.size - PACK_HEADER_SIZE - self.live)


def pack_use(store: Store) -> list[PackUse]:
    """Every pack but the newest image. Commits count as dead, since an image can replace them."""
    with store.lock:
        live = dict(store.index.packs.items())
    found = []
    for number in store.packs.numbers():
        if number != store.index.saved_state.image_pack:
            with suppress(FileNotFoundError):
                found.append(PackUse(number, os.lstat(store.packs.path(number)).st_size, live.get(number, 0)))
    return found


def compact(
    store: WritableStore, thoroughness: Thoroughness, advance: Callable[[int], None] = lambda size: None
) -> None:
    """Safe to interrupt, and to run beside readers and writers. A pack with a damaged header in it is kept."""
    with store.compacting:
        _compact(store, thoroughness, advance)


def _compact(store: WritableStore, thoroughness: Thoroughness, advance: Callable[[int], None]) -> None:
    use = pack_use(store)
    chosen = choose_packs(store, use, thoroughness)
    if not chosen:
        return
    with store.appending:
        for pack in chosen:
            store.appender.end_pack(pack.number)
    image_after = store.index.saved_state.image_pack
    young_journals = {
        pack.number for pack in use if pack.number > image_after and store.is_journal(pack.number)
    }
    needs_image = False

    def reclaim() -> None:
        nonlocal needs_image
        store.remove_dead_packs()
        if needs_image:
            store.commit(image=True)
            store.remove_dead_packs()
        needs_image = False

    moved = 0
    unreclaimed = False
    # First those that free room without taking any; the others in order, which keeps neighbours together.
    for pack in sorted(chosen, key=lambda pack: pack.live > 0):
        if pack.live:
            if unreclaimed and (moved >= store.space.pack_limit * 4 or store.space.room() < pack.live):
                reclaim()
                moved, unreclaimed = 0, False
            if store.space.room_for_moving() < pack.live:
                continue  # half a move would take room and free none
        try:
            if pack.live:
                _empty(store, pack.number, advance)
        except OSError as error:
            if not is_full(error):
                raise
            continue
        moved += pack.live
        unreclaimed = True
        needs_image |= pack.number in young_journals
    reclaim()


def finish(store: WritableStore, thoroughness: Thoroughness = CLOSING) -> None:
    """A writer's last act: save all, and leave the store tidy. Raises only if changes could not be saved."""
    store.closing = True
    store.commit()
    with suppress(OSError, StoreError):
        compact(store, thoroughness)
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


def choose_packs(store: WritableStore, use: list[PackUse], thoroughness: Thoroughness) -> list[PackUse]:
    known = [pack for pack in use if pack.live != STRAY]
    chosen = [pack for pack in known if not pack.live or pack.dead > pack.size * thoroughness.pack_share]
    image = store.index.saved_state.image_pack
    journals = [pack for pack in chosen if pack.number > image and store.is_journal(pack.number)]
    if sum(pack.dead for pack in journals) < store.index.saved_bytes * thoroughness.journal_share:
        chosen = [pack for pack in chosen if pack not in journals]
    small = [pack for pack in known if pack.size < store.space.pack_limit // 8]
    if len(small) > _MANY_SMALL_PACKS:
        return sorted({*chosen, *small})
    least = max(thoroughness.least, sum(pack.live for pack in known) * thoroughness.store_share)
    return chosen if sum(pack.dead for pack in chosen) >= least else []


def _empty(store: WritableStore, number: int, advance: Callable[[int], None]) -> None:
    group: list[tuple[Found, bytes]] = []
    group_bytes = 0
    try:
        pack = store.packs[number]
        for found in pack.scan():
            with store.lock:
                if not _is_current(store, found):
                    continue
            group.append((found, pack.record(found.offset, found.length)[1]))
            group_bytes += found.length
            if group_bytes >= _GROUP_BYTES:
                _move(store, group)
                advance(group_bytes)
                group, group_bytes = [], 0
    except StoreError:
        pass  # what cannot be read keeps its pack alive
    _move(store, group)
    advance(group_bytes)


def _is_current(store: WritableStore, found: Found) -> bool:
    record = store.records.get(found.header.id) if found.header.kind in (DATA, DICTIONARY, TWIN) else None
    return record is not None and (record.pack, record.offset) == (found.pack, found.offset)


def _move(store: WritableStore, group: list[tuple[Found, bytes]]) -> None:
    for lane in DATA_LANE, SPARE:
        moving = [
            (found, payload) for found, payload in group if (found.header.kind == TWIN) == (lane == SPARE)
        ]
        if not moving:
            continue
        records: list[tuple[Header, bytes]] = [(found.header, payload) for found, payload in moving]
        with store.appending:
            copies = store.space.with_reserve(partial(store.append, lane, records))
            for (found, _), copy in zip(moving, copies, strict=True):
                with store.lock:
                    if _is_current(store, found):
                        store.records.move(copy)
