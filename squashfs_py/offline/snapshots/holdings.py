"""What deleting each snapshot would free. It reads the past rows, and the headers of the records that would go."""

from collections import Counter, defaultdict
from contextlib import suppress

from ...errors import DamagedError
from ...store.format.header import DICTIONARY
from ...store.past.versions import Version, versions
from ...store.store import Store


def freed_by_deleting(store: Store) -> dict[int, int]:
    """By the snapshot's number: the bytes of the records that it alone keeps, with the context that only they need."""
    held: defaultdict[int, Counter[int]] = defaultdict(Counter)
    for version in versions(store.index.past_inodes):
        if version.value.head and (viewer := _only_viewer(store, version)):
            held[viewer][version.value.head] += 1
    number, spans = 0, list[tuple[int, int]]()
    for version in versions(store.index.past_chunks):
        if version.key[0] != number:
            number, spans = version.key[0], _lifetime(store, version.key[0])
        if version.value and (viewer := _only_viewer(store, version, spans)):
            held[viewer][version.value] += 1
    return {snapshot.number: _released(store, held[snapshot.number]) for snapshot in store.snapshots.all()}


def _lifetime(store: Store, number: int) -> list[tuple[int, int]]:
    """The spans of snapshots that have a file, as in `Version`."""
    spans, latest = [], number
    for _, after, latest, inode in store.past.inodes(number):
        if inode.links:
            spans.append((after, latest))
    if (live := store.tree.find(number)) and live.links:
        spans.append((latest, store.tree.next_inode))
    return spans


def _only_viewer(store: Store, version: Version, within: list[tuple[int, int]] | None = None) -> int:
    """The snapshot that sees a row, if just one does; else 0."""
    found = 0
    for after, last in [(version.after, version.tag)] if within is None else within:
        viewer = store.snapshots.first_after(max(after, version.after))
        while viewer and viewer <= min(last, version.tag):
            if found:
                return 0
            found, viewer = viewer, store.snapshots.first_after(viewer)
    return found


def _released(store: Store, dropped: Counter[int]) -> int:
    """As the ledger would, were these references dropped."""
    freed, dead, pending = 0, set(), list(dropped)
    while pending:
        record_id = pending.pop()
        record = store.records.get(record_id)
        if record and record_id not in dead and dropped[record_id] >= record.references:
            dead.add(record_id)
            freed += record.length
            with suppress(DamagedError):
                header = store.records.header(record_id)
                needed = (record_id + 1,) if header.kind == DICTIONARY else header.context
                dropped.update(needed)
                pending += needed
    return freed
