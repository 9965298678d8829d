"""Finishing what a mount left: drafts get their final records."""

from collections.abc import Callable

from ...host.threads import thread_pool
from ...store.ingest.reencode import Reencoder
from ...store.reclaim import compaction
from ...store.writable import WritableStore
from ..interrupt import interruptible


def settle(store: WritableStore, on_progress: Callable[[int], None] = lambda size: None) -> None:
    """Safe to interrupt: what was done is kept. Leaves the store finished."""
    with thread_pool("settle") as pool, interruptible(on_progress) as advance:

        def after_batch() -> None:
            store.commit()
            compaction.compact(store, compaction.BUSY)

        reencoder = Reencoder(store, pool, after_batch, advance)
        try:
            store.tree.remove_orphans()
            compaction.despite_full_disk(
                store, lambda: reencoder.settle(number for number, _ in store.index.unsettled.items())
            )
            reencoder.regroup()
        except KeyboardInterrupt:
            store.finish()
            raise
        compaction.finish(store)
