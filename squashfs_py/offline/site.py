"""Where a job runs. This is a process that has the store to itself; `mount/job_site.py` is a mount's daemon."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from ..host.threads import thread_pool
from ..store.ingest.reencode import Advance, Reencoder
from ..store.reclaim import compaction
from ..store.reclaim.plan import Thoroughness
from ..store.writable import WritableStore

POLL_SECONDS = 0.1  # between looks at whether a job is to stop

# Given a description, a total if it is known, and a unit. As `console.progress`.
Bars = Callable[[str, int | None, str], AbstractContextManager[Advance]]


class Site:
    """`check` raises KeyboardInterrupt if the job is to stop. Call it only where the store is fit to commit."""

    is_mount = False  # so that others may be changing the store

    def __init__(
        self, store: WritableStore, check: Callable[[], None] = lambda: None, bars: Bars | None = None
    ) -> None:
        self.store = store
        self.check = check
        self._bars = bars

    @contextmanager
    def progress(
        self, description: str, total: Callable[[], int] | None = None, unit: str = "B"
    ) -> Iterator[Advance]:
        """Yields `advance(amount)`, which also does a `check`. `total` is called only if someone is watching."""
        bar = self._bars(description, total() if total else None, unit) if self._bars else nullcontext()
        with bar as show:

            def advance(amount: int) -> None:
                if show:
                    show(amount)
                self.check()

            yield advance

    @contextmanager
    def reencoder(self, advance: Advance, threads: int | None = None) -> Iterator[Reencoder]:
        with thread_pool("rewrite", threads) as pool:
            yield Reencoder(self.store, pool, advance)

    @contextmanager
    def reclaiming(self) -> Iterator[None]:
        """Waits for a compaction that is under way, but can be stopped meanwhile."""
        while not self.store.reclaiming.acquire(timeout=POLL_SECONDS):
            self.check()
        try:
            yield
        finally:
            self.store.reclaiming.release()

    def is_open(self, number: int) -> bool:
        return False

    def sweep(self) -> None:
        """Free what is left of deleted files and snapshots. A file that is still open stays."""
        store = self.store

        def save_if_due() -> None:
            self.check()
            if store.wants_checkpoint and store.space.room() > 0:  # until then, changed rows stay in memory
                store.commit(checkpoint=True)

        store.editor.free_orphans(save_if_due)

    def finish(self, thoroughness: Thoroughness | None = None) -> None:
        """Save all, and compact if asked. The job adds no record afterwards. Raises only if it cannot save."""
        if thoroughness is None:
            self.store.finish()
        else:
            with self.progress("compacting") as advance:
                compaction.finish(self.store, thoroughness, advance)
