"""The jobs that take and delete snapshots, and how snapshots are reported."""

from collections.abc import Mapping
from typing import Any

from ...store import layout, snapshots
from ...store.past.catalog import Snapshot
from ...store.reclaim.plan import BUSY, CLOSING, URGENT, pack_use
from ...store.store import Store
from ...store.writable import WritableStore
from ..site import Site
from .keep import local_time, reasons_to_keep

_BLOCK = 4096  # the least that a file takes on most disks


def create(store: WritableStore, arguments: dict[str, Any], site: Site) -> dict[str, Any]:
    """Takes `name`, which may be None."""
    snapshot = snapshots.take(store, arguments["name"], check=site.check)
    # Each such writer leaves a tiny pack. Merging them copies the tree, so they first have to waste as much.
    if (
        not site.is_mount
        and _BLOCK * sum(pack.size < _BLOCK for pack in pack_use(store)) > store.index.saved_bytes
    ):
        site.finish(BUSY)
    return described(snapshot)


def delete(store: WritableStore, arguments: dict[str, Any], site: Site) -> dict[str, Any]:
    """Takes `names`."""
    before = layout.size_on_disk(store.path)
    deleted = {snapshot.number: snapshot.name for snapshot in snapshots.remove(store, arguments["names"])}
    for is_first in True, False:  # on a full disk, the names go only once the records have made room
        if is_first or store.snapshots.unswept():
            site.sweep()
            site.finish(URGENT if store.space.room() < store.space.reserve_size else CLOSING)
    sizes = {"bytes_before": before, "bytes_after": layout.size_on_disk(store.path)}
    hindrances = {
        "has_readers": store.has_readers,
        "is_unswept": bool(deleted.keys() & store.snapshots.unswept()),
    }
    return {"deleted": list(deleted.values()), **sizes, **hindrances}


def judged(store: Store, policy: Mapping[str, int]) -> list[dict[str, Any]]:
    """Each snapshot, whether the policy keeps it, and why."""
    found = store.snapshots.all()
    reasons = reasons_to_keep([snapshot.time for snapshot in found], policy)
    return [
        described(each) | {"keep": bool(why), "reasons": why}
        for each, why in zip(found, reasons, strict=True)
    ]


def described(snapshot: Snapshot) -> dict[str, Any]:
    return {"name": snapshot.name, "time": local_time(snapshot.time).isoformat(), "time_ns": snapshot.time}
