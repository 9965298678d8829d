"""Finishing what a mount left: drafts get their final records."""

from collections.abc import Callable, Container
from typing import Any

from ...store.ingest import settling
from ...store.ingest.reencode import Advance
from ...store.reclaim import compaction
from ...store.reclaim.plan import CLOSING
from ...store.writable import WritableStore
from ..interrupt import interruptible
from ..site import Site


def settle(store: WritableStore, on_progress: Callable[[int], None] = lambda size: None) -> None:
    """Safe to interrupt: what was done is kept. Leaves the store finished."""
    site = Site(store)
    with interruptible(on_progress) as advance:
        try:
            settle_files(site, advance)
        except KeyboardInterrupt:
            site.finish()
            raise
        site.finish(CLOSING)


def settle_in_mount(store: WritableStore, arguments: dict[str, Any], site: Site) -> dict[str, Any]:
    """The job `settle`, for just before an unmount. Afterwards nobody may have the key of an encrypted store."""
    with site.progress("compressing", lambda: settling.unsettled_bytes(store)) as advance:
        settle_files(site, advance)
    return {}


def settle_files(
    site: Site, advance: Advance, threads: int | None = None, only: Container[int] | None = None
) -> None:
    """Files that are made meanwhile are left to the mount, or this might never end."""
    store, stop = site.store, site.store.tree.next_inode

    def one_pass() -> None:
        due = store.index.unsettled.items(None, stop)
        settling.settle(reencoder, (number for number, _ in due if only is None or number in only))

    site.sweep()
    with site.reencoder(advance, threads) as reencoder:
        compaction.despite_full_disk(store, one_pass)
        if only is None:
            settling.regroup(reencoder)
