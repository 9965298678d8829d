"""Removing every trace of deleted files from a store's own files."""

import os
import re

from sqcodecs.policy import Policy

from ...host.pack_folder import PACKS
from ...index.rows import STRAY, Inode, Record
from ...store import layout
from ...store.format.policy_ids import DRAFT, policy_of
from ...store.reclaim import compaction
from ...store.reclaim.plan import COMPLETE, PackUse, pack_use
from ...store.transaction import Transaction
from ...store.writable import WritableStore
from ..record_set import RecordSet, file_chunks
from .recompress import BOOKMARK, Rewrite, stale_records

_OLD_INDEX = re.compile(r"index\.(old\d*|new)(-journal)?")  # what a repair leaves
_OWN_FILES = {layout.INDEX, PACKS, "lock", "lost+found", BOOKMARK}


def plan_purge(store: WritableStore) -> Rewrite:
    """Every record must go that is not a chunk of a living file.

    That includes each dictionary, since nothing says which files it was trained on. Call on a settled store.
    """
    living = RecordSet(store)
    for number, record_id in file_chunks(store):
        if store.tree.inode(number).links:
            living.add(record_id)
    stale = stale_records(store, lambda record_id, record: record_id not in living, mixed=False)

    def judge(number: int, inode: Inode, record_id: int, record: Record) -> Policy | None:
        return (
            policy_of(record.policy_id)
            if inode.links and record_id in stale and record.policy_id != DRAFT
            else None
        )

    return Rewrite(store, stale, judge)


def finish_purge(store: WritableStore, rewrite: Rewrite) -> list[str]:
    """Drop all history and dead space. Returns why something of a deleted file may remain, if so."""
    store.editor.free_orphans()
    is_damaged = any(map(store.records.get, rewrite.stale))
    if not is_damaged:  # or else a repair may still need them
        _release_stray_packs(store)
        for name in filter(_OLD_INDEX.fullmatch, os.listdir(store.path)):
            store.disk.remove(os.path.join(store.path, name))
    store.closing = True
    compaction.compact(store, COMPLETE)
    store.commit(image=True)  # the last one still has the names
    compaction.remove_dead_packs(store)
    store.finish()
    obstacles = [
        f"{os.path.join(store.path, name)} is no part of the store and may hold deleted data; remove it yourself"
        for name in sorted(set(os.listdir(store.path)) - _OWN_FILES)
        if not _OLD_INDEX.fullmatch(name)
    ]
    repair = f"run `sqstore repair {store.path}`, then purge again"
    if is_damaged:
        obstacles.append(f"damage keeps old data in place; {repair}")
    elif store.index.has_old_runs() or any(_holds_history(store, pack) for pack in pack_use(store)):
        reader = "another process is reading the store, so old data stays; purge again when it has finished"
        stuck = f"a pack could not be emptied; free some room if the disk is full, or else {repair}"
        obstacles.append(reader if store.has_readers or not _has_stuck_packs(store) else stuck)
    return obstacles


def _release_stray_packs(store: WritableStore) -> None:
    strays = {number for number, live in store.index.packs.items() if live == STRAY}
    if strays:
        strays -= {record.pack for _, record in store.index.records.items()}
    for number in strays:
        store.change(Transaction.give_up, number)


def _holds_history(store: WritableStore, pack: PackUse) -> bool:
    if pack.number > store.index.saved_state.image_pack:
        return False  # only the closing commit
    return pack.live <= 0 or pack.dead > 0


def _has_stuck_packs(store: WritableStore) -> bool:
    """Compaction empties every pack with dead space in it, unless it cannot move what is alive there."""
    return any(pack.live and _holds_history(store, pack) for pack in pack_use(store))
