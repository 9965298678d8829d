"""What is left to do in a store: bytes to settle, and space to return. Other threads may be changing it."""

import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from ...errors import StoreError
from ...index.rows import STRAY
from ...store import layout
from ...store.format.header import DATA
from ...store.format.policy_ids import DRAFT
from ...store.ingest.settling import unsettled_bytes
from ...store.reclaim.plan import pack_use
from ...store.store import Store
from ..rewrite.purge import OLD_INDEX, living_records

FIGURES = "stored_bytes", "unsettled_bytes", "reclaimable_bytes", "purgeable_bytes", "snapshots"


def backlog(store: Store, check: Callable[[], None] = lambda: None) -> dict[str, Any]:
    """The `FIGURES`. What a purge would return includes what a plain compaction would."""
    packs = pack_use(store)
    reclaimable = sum(pack.reclaimable for pack in packs)
    leftovers = sum(pack.size for pack in packs if pack.live == STRAY)
    for name in filter(OLD_INDEX.fullmatch, os.listdir(store.path)):
        with suppress(FileNotFoundError):
            leftovers += os.lstat(os.path.join(store.path, name)).st_size
    purgeable = reclaimable + leftovers + _gain_from_dead_records(store, check)
    figures = (
        layout.size_on_disk(store.path),
        unsettled_bytes(store),
        reclaimable,
        purgeable,
        len(store.snapshots),
    )
    return dict(zip(FIGURES, figures, strict=True))


def _gain_from_dead_records(store: Store, check: Callable[[], None]) -> int:
    """Their bytes, less what the records that lean on them will grow by. Dictionaries are only replaced."""
    living = living_records(store, check)
    freed = regrowth = 0
    rates: dict[int, float] = {}  # of each dead record: the stored bytes that a byte like its own takes alone
    for record_id, record in store.index.records.items(None, living.all_ids[-1] + 1 if living.all_ids else 0):
        check()
        is_living = record_id in living
        if is_living and (not rates or record.policy_id == DRAFT):
            continue
        with suppress(StoreError, OSError):  # it has just gone, or `check` will tell of it
            header = store.records.header(record_id)
            own = record.length / max(1, record.size)
            rate = max([own, *(rates.get(below, 0) for below in header.context)])
            if is_living:
                regrowth += round((rate - own) * record.size)
            elif header.kind == DATA:
                rates[record_id] = rate
                freed += record.length
    return max(0, freed - regrowth)
