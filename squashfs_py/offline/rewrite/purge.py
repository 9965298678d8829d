"""Removing every trace of deleted files from a store's own files."""

import os
import re
from collections.abc import Callable
from itertools import chain
from shlex import quote
from typing import Any

from sqcodecs.policy import Policy

from ...host.objects import UNFINISHED
from ...host.pack_folder import PACKS
from ...host.parity.files import SUFFIX
from ...index.rows import STRAY, Inode, Record
from ...store import key_files, layout
from ...store.format.policy_ids import DRAFT, policy_of
from ...store.identity import is_lineage_file
from ...store.past.versions import versions
from ...store.reclaim import compaction
from ...store.reclaim.plan import COMPLETE, pack_use
from ...store.store import Store
from ...store.transaction import Transaction
from ...store.writable import WritableStore
from ..record_set import RecordSet
from ..site import Site
from .files import paths_of
from .groups import group_use
from .pieces import add_living_pieces
from .recompress import BOOKMARK
from .rewrite import Rewrite, stale_records

OLD_INDEX = re.compile(r"index\.(old\d*|new)(-journal)?")  # what a repair leaves
# A mount may be saving its index just as we look.
_OWN_FILES = {
    layout.INDEX,
    layout.INDEX + SUFFIX,
    layout.INDEX + SUFFIX + UNFINISHED,
    f"{layout.INDEX}-journal",
    PACKS,
    "lock",
    "lost+found",
    BOOKMARK,
    *key_files.NAMES,
}
_PASSES = 3  # a mount's writers can build on old data while a pass is under way
_MOST_NAMES = 20


def purge(site: Site, threads: int | None) -> dict[str, Any]:
    """Call on a settled store. `obstacles` says why something of a deleted file may remain, if so."""
    store = site.store
    snapshots = _holding_snapshots(store, site.check)
    is_unswept = bool(store.snapshots.unswept())  # and what such a one holds passes for living
    orphans = [number for number, _ in store.index.orphans.items()]
    unreadable, has_remains = _replace_stale_records(site, threads)
    damaged = paths_of(store, unreadable, site.check) if unreadable else []
    is_open = any(map(site.is_open, orphans))
    if not has_remains:  # or else a repair may still need them
        _release_stray_packs(store)
        for name in filter(OLD_INDEX.fullmatch, os.listdir(store.path)):
            store.disk.remove(os.path.join(store.path, name))
    kept_packs = _drop_history(site)
    obstacles = [
        f"{os.path.join(store.path, name)} is no part of the store and may hold deleted data; remove it yourself"
        for name in sorted(set(os.listdir(store.path)) - _OWN_FILES)
        if not (OLD_INDEX.fullmatch(name) or is_lineage_file(name))
    ]
    if snapshots:
        more = f" and {len(snapshots) - _MOST_NAMES:,} more" if len(snapshots) > _MOST_NAMES else ""
        names = ", ".join(map(quote, snapshots[:_MOST_NAMES])) + more
        obstacles.append(
            f"snapshots hold deleted or overwritten files: {names}; delete them, and purge again"
        )
    if is_open:
        obstacles.append("a deleted file is still open; purge again when it has been closed")
    repair = f"run `sqstore repair {store.path}`, then purge again"
    make_room = f"free some room if the disk is full, or else {repair}"
    if is_unswept:
        obstacles.append(f"a deleted snapshot could not be cleared away; {make_room}")
    if has_remains and (damaged or not site.is_mount):
        install = f"install what `sqstore check {store.path}` asks for, or else {repair}"
        obstacles.append(f"damage or a missing decoder keeps old data in place; {install}")
    elif has_remains and not is_open:
        obstacles.append("files that are being changed keep old data in place; unmount, and purge again")
    elif kept_packs or store.index.has_old_runs():
        reader = "another process is reading the store, so old data stays; purge again when it has finished"
        stuck = f"a pack could not be emptied; {make_room}"
        is_stuck = any(pack.live for pack in pack_use(store) if pack.number in kept_packs)
        obstacles.append(stuck if is_stuck and not store.has_readers else reader)
    return {"damaged": damaged, "obstacles": obstacles, "snapshots": snapshots}


def living_records(store: Store, check: Callable[[], None]) -> RecordSet:
    """The chunks of the files that have a name, now or in a snapshot."""
    living = RecordSet(store)
    index = store.index
    nameless = {number for number, _ in index.orphans.items() if not store.view(_is_living, store, number)}
    # The live rows first: one that is changed meanwhile moves to the past.
    for number, record_id in chain(
        ((number, inode.head) for number, inode in index.inodes.items()),
        ((key[0], record_id) for key, record_id in index.chunks.items()),
        ((key[0], inode.head) for key, inode in index.past_inodes.items()),
        ((key[0], record_id) for key, record_id in index.past_chunks.items()),
    ):
        check()
        if record_id and number not in nameless:
            living.add(record_id)
    return living


def _is_living(store: Store, number: int) -> bool:
    inode = store.tree.find(number)
    return bool(inode and inode.links) or any(version.value.links for version in store.past.inodes(number))


def _replace_stale_records(site: Site, threads: int | None) -> tuple[set[int], bool]:
    """Every record must go that is not living, with each dictionary: nothing says which files it was trained on.

    Returns the files that could not be read, and whether any such record is left.
    """
    store = site.store
    living = living_records(store, site.check)
    add_living_pieces(store, living, site.check)
    for group_id, part in group_use(store, living.__contains__, site.check).items():
        if part == 1:
            living.add(group_id)

    def is_dead(record_id: int, record: Record) -> bool:
        return record_id not in living and living.position(record_id) is not None

    def judge(number: int, inode: Inode, record_id: int, record: Record) -> Policy | None:
        is_due = record_id in stale and record.policy_id != DRAFT and _is_living(store, number)
        return policy_of(record.policy_id) if is_due else None

    for _ in range(_PASSES if site.is_mount else 1):
        stale = stale_records(site, is_dead, mixed=False)
        unreadable = Rewrite(site, stale, judge).run("purging", threads)
        store.commit()
        site.sweep()
        has_remains = any(store.view(store.records.get, record_id) for record_id in stale)
        if unreadable or not has_remains:
            break
    return unreadable, has_remains


def _holding_snapshots(store: Store, check: Callable[[], None]) -> list[str]:
    """Those that have a file that is gone, or that has other content now."""
    spans = set()
    for (number,), after, tag, old in versions(store.index.past_inodes):
        check()
        now = store.view(store.tree.find, number)
        is_gone = not (now and now.links)
        if old.links and (
            is_gone or (old.held and now and (old.head, old.tail_sum) != (now.head, now.tail_sum))
        ):
            spans.add((after, tag))
    found, reached = [], 0
    for after, tag in sorted(spans):
        found += store.snapshots.between(max(after, reached), tag)
        reached = max(reached, tag)
    return [snapshot.name for snapshot in found]


def _release_stray_packs(store: WritableStore) -> None:
    strays = {number for number, live in store.index.packs.items() if live == STRAY}
    if strays:
        strays -= {record.pack for _, record in store.index.records.items()}
    for number in strays:
        store.change(Transaction.give_up, number)


def _drop_history(site: Site) -> set[int]:
    """Remove the packs that hold old commits or dead space by now. Returns those that could not go."""
    store = site.store
    site.finish()
    with site.reclaiming(), site.progress("compacting") as advance:
        with store.appending:  # or a record that is just being added would pass for dead
            doomed = {pack.number for pack in pack_use(store) if pack.live <= 0 or pack.dead}
        doomed.add(store.index.saved_state.image_pack)
        compaction.compact(store, COMPLETE, advance)
        store.commit(image=True)  # the last one still has the names
        compaction.remove_dead_packs(store)
        store.protection.sweep()
    site.finish()
    return doomed.intersection(store.packs.numbers())
