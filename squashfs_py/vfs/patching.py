"""Whether a change to a chunk is saved as a patch, and over which record.

A chunk is saved whole, which folds its patches in, once they weigh as much as it does. So folding at most doubles
what is written. If they grow too many before that, the newest are merged into one.
"""

from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

from sqcodecs.encoded import SLICE

from ..index.database import FIRST_VERSION
from ..index.rows import UNPATCHED, Record, Stack
from ..store.format.patch import MAX_EXTENTS, MAX_PATCHES, Patch, descend
from ..store.format.policy_ids import CONTAINER_CODECS, is_slow
from ..store.writable import WritableStore
from .dirty import Key, Layer

_OVERHEAD = 128  # of a patch, with its rows
_FEWEST_MERGED = 16
_MERGING_SLACK = 1.25
_MAX_KNOWN = 16384
_WASTE_BEFORE_UPGRADE = 32 << 10
_SLOW_TO_READ = CONTAINER_CODECS | {SLICE}  # whatever the profile


class Change(NamedTuple):
    key: Key
    layer: Layer
    length: int  # of the chunk with it
    record_id: int  # of the chunk without it
    is_full: bool  # the chunk has no room left


class Patching:
    """Only one flush at a time may note or forget."""

    def __init__(self, store: WritableStore) -> None:
        self._store = store
        self._from_disk = store.records.decoder(0)
        # Of the patches that we laid over sound chunks, the oldest first.
        self._digests: dict[int, bytes] = {}
        self._waste = 0  # bytes that syncs have rewritten for small changes
        self._is_syncing = self._may_upgrade = False  # threads may race to set these, at no harm

    @property
    def is_allowed(self) -> bool:
        return self._store.appender.version > FIRST_VERSION or self._may_upgrade

    def sync_by(self, commit: Callable[[], None]) -> None:
        """Patches are gone once settled, but the version that they need stays. Only repeated syncs are worth it."""
        self._is_syncing, self._may_upgrade = True, self._waste >= _WASTE_BEFORE_UPGRADE
        try:
            commit()
        finally:
            self._is_syncing = self._may_upgrade = False

    def is_sound(self, record_id: int) -> bool:
        """Whether it can be patched without being read."""
        return record_id in self._digests

    def note_saved_whole(self, change: Change) -> None:
        self.forget(change.record_id)
        if self._is_syncing and change.record_id and _is_small(change.layer, change.length):
            self._waste += change.length

    def note_saved(self, old: int, new: int, digest: bytes) -> None:
        self.forget(old)
        self._digests[new] = digest
        if len(self._digests) > _MAX_KNOWN:
            self.forget(next(iter(self._digests)))

    def forget(self, record_id: int) -> None:
        self._digests.pop(record_id, None)

    def patch_for(self, change: Change) -> Patch | None:
        """None if the chunk is better saved whole. Raises as reading the chunk would."""
        store = self._store
        key, layer, length, record_id, is_full = change
        if not self.is_allowed or not _is_small(layer, length):
            return None
        record, stack, is_shared = store.view(self._below, key, record_id)
        # Where a log has moved on to the next chunk, its patches would stay for as long as it is written.
        is_finished = is_full and record.size < length
        if is_finished or is_slow(record.policy_id) or stack.load + _weight(layer) > length:
            return None
        digest = self._digests.get(record_id)
        if digest is None:
            header = store.records.header(record_id)
            if header.codec in _SLOW_TO_READ:
                return None
            # The store's cache would hide damage, and a write would be acknowledged that can never be read.
            self._from_disk.content(record_id)
            self._from_disk.cache.discard(record_id)
            digest = header.digest
        kept = min(layer.cut, record.size, length)
        patch = Patch(record_id, digest, length, kept, layer.extents(), is_shared)
        return patch if stack.depth < MAX_PATCHES else self._merged(patch)

    def _below(self, key: Key, record_id: int) -> tuple[Record, Stack, bool]:
        """Its rows, and whether it is a patch that others have too. None can come to, now that the chunk is dirty."""
        store = self._store
        record, stack = store.records.place(record_id), store.index.patches.get(record_id)
        if not stack:
            return record, UNPATCHED, False
        return record, stack, record.references > 1 or not store.unless_in_snapshot(*key, record_id)

    def _merged(self, newest: Patch) -> Patch | None:
        store = self._store
        count = store.view(self._count_to_merge, newest.base)
        older = descend(*store.records.read(newest.base), store.records.read, store.records.read_healed)
        patches = [newest, *(patch for patch, _, _ in islice(older, count))]
        layer, size = Layer(), -1
        for patch in reversed(patches):
            if patch.kept != size:
                layer.truncate(patch.kept)
            for start, data in patch.extents:
                layer.write(start, bytes(data))
            size = patch.size
        if not _is_small(layer, size):
            return None
        return patches[-1]._replace(size=size, kept=layer.cut, extents=layer.extents())

    def _count_to_merge(self, record_id: int) -> int:
        """As many as can go without raising the bytes for each by much. What was merged before then mostly stays."""
        loads = [stack.load for stack in self._store.index.stack_of(record_id)] + [0]
        costs = {count: (loads[0] - loads[count]) / count for count in range(_FEWEST_MERGED, len(loads))}
        most = min(costs.values(), default=0) * _MERGING_SLACK
        return max((count for count, cost in costs.items() if cost <= most), default=MAX_PATCHES)


def _weight(layer: Layer) -> int:
    return sum(map(len, layer.parts)) + _OVERHEAD


def _is_small(layer: Layer, length: int) -> bool:
    has_room_for_mark = len(layer.parts) < MAX_EXTENTS
    return has_room_for_mark and 2 * _weight(layer) <= length
