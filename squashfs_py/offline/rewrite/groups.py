"""A group stays whole for as long as one of its slices is needed. These find, and dissolve, the ones with gaps."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress

from sqcodecs.encoded import SLICE
from sqcodecs.policy import Policy

from ...errors import StoreError
from ...index.features import GROUPS
from ...index.rows import Inode, Record
from ...store.format.header import MAX_HEADER
from ...store.format.policy_ids import DRAFT, policy_of
from ...store.format.sealing import MAX_OVERHEAD
from ...store.store import Store
from ..site import Site
from .rewrite import Rewrite, stale_records

_SPARSE = 0.5


def group_use(store: Store, counts: Callable[[int], bool], check: Callable[[], None]) -> dict[int, float]:
    """The part of each group that lies in the slices that count. Slices never overlap."""
    used: Counter[int] = Counter()
    if store.view(store.index.features.get, GROUPS) is not None:
        for record_id, record in store.index.records.items():
            check()
            if record.length <= MAX_HEADER + MAX_OVERHEAD and counts(record_id):
                with suppress(StoreError, OSError):  # its group then has a gap
                    header = store.records.header(record_id)
                    if header.codec == SLICE and header.bases:
                        used[header.bases[0]] += header.size
    groups = ((group_id, store.view(store.records.get, group_id)) for group_id in used)
    return {group_id: used[group_id] / max(group.size, 1) for group_id, group in groups if group}


def dissolve_sparse_groups(site: Site, threads: int | None) -> None:
    """Encode again what is left in groups that are mostly dead."""
    use = group_use(site.store, lambda record_id: True, site.check)
    sparse = {group_id for group_id, part in use.items() if part < _SPARSE}
    if not sparse:
        return
    stale = stale_records(site, lambda record_id, record: record_id in sparse, mixed=False)

    def judge(number: int, inode: Inode, record_id: int, record: Record) -> Policy | None:
        return policy_of(record.policy_id) if record_id in stale and record.policy_id != DRAFT else None

    Rewrite(site, stale, judge).run("regrouping", threads)
    site.sweep()
