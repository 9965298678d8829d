"""What is left to do in a store: bytes to settle, and space to return. Other threads may be changing it."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from sqcodecs.encoded import RECIPE, SLICE

from ...errors import StoreError
from ...index.features import CONTAINERS, PATCHES
from ...index.rows import STRAY
from ...store.format.header import DATA
from ...store.format.policy_ids import DRAFT, PATCH
from ...store.ingest.settling import unsettled_bytes
from ...store.protection import unprotected_bytes
from ...store.reclaim.plan import pack_use
from ...store.store import Store
from ..record_set import RecordSet
from ..rewrite.purge import OLD_INDEX, living_records

FIGURES = (
    "stored_bytes",
    "unsettled_bytes",
    "reclaimable_bytes",
    "purgeable_bytes",
    "snapshots",
    "parity_percent",
    "unprotected_bytes",
)


@dataclass(slots=True)
class _Content:
    size: int  # that no living record has taken over
    rate: float  # the stored bytes that one of them takes


def backlog(store: Store, check: Callable[[], None] = lambda: None) -> dict[str, Any]:
    """The `FIGURES`. What a purge would return includes what a plain compaction would."""
    packs = pack_use(store)
    reclaimable = sum(pack.reclaimable for pack in packs)
    leftovers = sum(pack.size for pack in packs if pack.live == STRAY)
    for name in filter(OLD_INDEX.fullmatch, () if store.volume else os.listdir(store.path)):
        with suppress(FileNotFoundError):
            leftovers += os.lstat(os.path.join(store.path, name)).st_size
    purgeable = reclaimable + leftovers + _gain_from_dead_records(store, check)
    figures = (
        store.stored_size(),
        unsettled_bytes(store),
        reclaimable,
        purgeable,
        len(store.snapshots),
        store.parity_percent or 0,
        unprotected_bytes(store),
    )
    return dict(zip(FIGURES, figures, strict=True))


def _gain_from_dead_records(store: Store, check: Callable[[], None]) -> int:
    """Their bytes, less what the records that lean on them will grow by. Dictionaries are only replaced.

    The first living record to lean on some dead content must then hold that itself, and later ones can lean on it.
    """
    living = living_records(store, check)
    _add_pieces(store, living, check)
    gain = 0.0
    dead: dict[int, _Content] = {}
    for record_id, record in store.index.records.items(None, max(living.all_ids, default=0) + 1):
        check()
        is_living = record_id in living
        if is_living and (not dead or record.policy_id == DRAFT):
            continue
        with suppress(StoreError, OSError):  # it has just gone, or `sqstore check` will tell of it
            header = store.records.header(record_id)
            room, inherited = record.size, 0.0
            for base in filter(None, map(dead.get, header.context)):
                taken = min(room, base.size)
                room, inherited = room - taken, inherited + taken * base.rate
                base.size -= taken * is_living
            cost = record.length + inherited if header.codec == SLICE else max(record.length, inherited)
            if is_living:
                gain -= cost - record.length
            elif header.kind == DATA:
                dead[record_id] = _Content(record.size, cost / max(1, record.size))
                gain += record.length
    return max(0, round(gain))


def _add_pieces(store: Store, living: RecordSet, check: Callable[[], None]) -> None:
    """A purge takes the living containers apart anew, and so stores their pieces again. So with patched chunks."""
    if store.has_feature(CONTAINERS) or store.has_feature(PATCHES):
        for record_id in filter(living.__contains__, reversed(living.all_ids)):  # a piece has the lower id
            check()
            with suppress(StoreError, OSError):
                header = store.records.header(record_id)
                for piece in header.bases if header.codec in (RECIPE, PATCH) else ():
                    living.add(piece)
