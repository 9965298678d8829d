"""What a compaction would do, gain and need. Changes nothing."""

import time
from contextlib import suppress
from typing import NamedTuple

from ...errors import DamagedError
from ...index.rows import STRAY
from ..store import Store
from ..writable import WritableStore

_MANY_SMALL_PACKS = 24
_STUCK_SECONDS = 600


class Thoroughness(NamedTuple):
    pack_share: float  # of a pack that must be dead for it to be worth rewriting
    store_share: float  # of the live bytes that must be won in all, or nothing is done
    least: int  # and at least this many bytes
    journal_share: float  # old commits go once they take this many times what an image does
    journal_pack_share: float = 0  # if higher, in place of `pack_share`: drafts soon die without being moved


BUSY = Thoroughness(0.5, 0.25, 32 << 20, 4, 0.85)
IDLE = Thoroughness(0.2, 0.05, 256 << 10, 1)
BETWEEN_PATCHES = Thoroughness(*IDLE[:3], *BUSY[3:])  # idle, but the journal is still in use
CLOSING = Thoroughness(0.1, 0, 0, 0.1)
URGENT = Thoroughness(0.02, 0, 0, 0.5)  # the disk is full
COMPLETE = Thoroughness(0, 0, 0, 0)


class PackUse(NamedTuple):
    number: int
    size: int
    live: int  # STRAY for a pack that no commit accounts for
    start: int  # of its first record

    @property
    def dead(self) -> int:
        return 0 if self.live == STRAY else max(0, self.size - self.start - self.live)

    @property
    def reclaimable(self) -> int:
        return self.dead if self.live else self.size


class Plan(NamedTuple):
    packs: list[PackUse]  # to be emptied and removed, in this order
    need_image: set[int]  # those with commits that only a new image can replace
    gain: int  # in bytes
    room: int  # the most that it takes at any time, beyond what it has freed by then


def while_busy(store: WritableStore) -> Thoroughness:
    return URGENT if store.space.room() < store.space.reserve_size else BUSY


def pack_use(store: Store) -> list[PackUse]:
    """Every pack but the newest image. Commits count as dead, since an image can replace them."""
    live = dict(store.index.packs.items())
    found = []
    for number in store.packs.numbers():
        if number != store.index.saved_state.image_pack:
            with suppress(DamagedError):
                found.append(
                    PackUse(number, store.backend.size(number), live.get(number, 0), store.packs.start)
                )
    return found


def holds_needed_commits(store: WritableStore, number: int) -> bool:
    return number >= store.index.saved_state.image_pack and _is_journal(store, number)


def _is_journal(store: Store, number: int) -> bool:
    try:
        return store.packs[number].may_hold_commits
    except DamagedError:
        return True


def plan(store: WritableStore, thoroughness: Thoroughness) -> Plan:
    """Beside a reader no pack can go, so nothing is worth doing."""
    chosen = _worth_emptying(store, thoroughness)
    packs, gain, room = [], 0, 0
    if chosen and not store.has_readers:
        available = max(0, store.space.room_for_moving())
        # First those that free room without taking any; the others in order, which keeps neighbours together.
        for pack in sorted(chosen, key=lambda pack: pack.live > 0):
            if pack.live - gain <= available:  # half a move would take room and free none
                packs.append(pack)
                room = max(room, pack.live - gain)
                gain += pack.size - pack.live
    return Plan(
        packs, {pack.number for pack in packs if holds_needed_commits(store, pack.number)}, gain, room
    )


def _worth_emptying(store: WritableStore, thoroughness: Thoroughness) -> list[PackUse]:
    known = [pack for pack in pack_use(store) if pack.live != STRAY]
    stuck = {
        number for number, since in store.stuck_packs.items() if time.monotonic() - since < _STUCK_SECONDS
    }
    movable = [pack for pack in known if not (pack.live and pack.number in stuck)]
    chosen = [pack for pack in movable if not pack.live or pack.dead > pack.size * thoroughness.pack_share]
    chosen = [
        pack
        for pack in chosen
        if not pack.live
        or pack.dead > pack.size * thoroughness.journal_pack_share
        or not _is_journal(store, pack.number)
    ]
    journals = {pack for pack in chosen if holds_needed_commits(store, pack.number)}
    if sum(pack.dead for pack in journals) < store.index.saved_bytes * thoroughness.journal_share:
        chosen = [pack for pack in chosen if pack not in journals]
    small = [pack for pack in movable if pack.size < store.space.pack_limit // 8]
    if len(small) > _MANY_SMALL_PACKS:
        # Moving the few that are alive would make as many new ones.
        is_crowded = sum(pack.live > 0 for pack in small) > _MANY_SMALL_PACKS // 2
        return sorted({*chosen, *(pack for pack in small if is_crowded or not pack.live)})
    least = max(thoroughness.least, sum(pack.live for pack in known) * thoroughness.store_share)
    return chosen if sum(pack.dead for pack in chosen) >= least else []
