"""Finishing what a mount left: drafts get their final records."""

from collections.abc import Callable

from ...host.threads import thread_pool
from ...store.ingest import settling
from ...store.ingest.reencode import Reencoder
from ...store.reclaim import compaction
from ...store.writable import WritableStore
from ..interrupt import interruptible


def settle(store: WritableStore, on_progress: Callable[[int], None] = lambda size: None) -> None:
    """Safe to interrupt: what was done is kept. Leaves the store finished."""
    with thread_pool("settle") as pool, interruptible(on_progress) as advance:
        reencoder = Reencoder(store, pool, advance)
        try:
            store.editor.free_orphans()
            compaction.despite_full_disk(
                store,
                lambda: settling.settle(reencoder, (number for number, _ in store.index.unsettled.items())),
            )
            settling.regroup(reencoder)
        except KeyboardInterrupt:
            store.finish()
            raise
        compaction.finish(store)
