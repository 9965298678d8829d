"""Taking and deleting snapshots."""

import errno
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import count

from ..errors import StoreError
from ..index.features import SNAPSHOTS
from ..index.rows import ROOT
from .ingest.settling import pass_down
from .past.catalog import Snapshot
from .transaction import Transaction
from .writable import WritableStore


def take(
    store: WritableStore,
    name: str | None = None,
    when: int | None = None,
    *,
    prefix: str = "",
    check: Callable[[], None] = lambda: None,
) -> Snapshot:
    """One moment, after all that was written so far. It is durable on return, and there is none if this raises.

    Without a name, it is called after its time in UTC, behind `prefix`. `check` may raise to stop.
    """

    def add(transaction: Transaction) -> Snapshot:
        now = time.time_ns() if when is None else when
        return transaction.add_snapshot(_free_name(store, prefix, now) if name is None else name, now)

    if name is not None:
        store.snapshots.require_free(name)
    with suppress(OSError, StoreError):  # the files matter more than their policies
        pass_down(store, check)
    require_room(store)
    store.use_feature(SNAPSHOTS)
    with store.at_rest():
        snapshot = store.change(add)
    try:
        store.commit()
    except BaseException:
        with suppress(OSError, StoreError):
            store.change(Transaction.delete_snapshots, [snapshot.name])
        raise
    finally:
        _announce(store, [snapshot])
    return snapshot


def remove(store: WritableStore, names: Iterable[str]) -> list[Snapshot]:
    """All or none. What they held goes with the next `editor.free_orphans`, or a mount's sweep."""
    store.require_healthy()
    deleted = store.change(Transaction.delete_snapshots, list(dict.fromkeys(names)))
    try:
        store.commit()
    finally:
        _announce(store, deleted)
    return deleted


def require_room(store: WritableStore, for_new_data: int = 0) -> None:
    """Any commit may take the last of the reserve, and then no snapshot could be deleted."""
    if store.space.room_for_rewriting() < 0 or (for_new_data and store.space.room() < for_new_data):
        raise OSError(
            errno.ENOSPC, "the disk is full; delete or prune snapshots, or free some room", store.path
        )


def has_changed(store: WritableStore) -> bool:
    """Whether the tree was changed after the newest snapshot; without one, whether it has any file."""
    if (newest := store.snapshots.newest()) is None:
        return not store.view(store.tree.is_empty, ROOT)
    tables = store.index.past_inodes, store.index.past_entries
    return any(key[-1] >= newest.number for table in tables for key, _ in table.items())


def _free_name(store: WritableStore, prefix: str, when: int) -> str:
    name = prefix + time.strftime("%Y-%m-%dT%H%M%SZ", time.gmtime(when // 10**9))
    names = (name if tries == 1 else f"{name}.{tries}" for tries in count(1))
    return next(each for each in names if not store.snapshots.find(each))


def _announce(store: WritableStore, snapshots: list[Snapshot]) -> None:
    for snapshot in snapshots:
        for listener in store.snapshots.listeners:
            listener(snapshot)
