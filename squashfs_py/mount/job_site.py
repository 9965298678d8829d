"""A mount's daemon as the place where a job runs: beside writers and open files, and within the mount's memory."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress

from ..errors import StoreError
from ..offline.site import Bars, Site
from ..store.ingest.reencode import Advance, Reencoder
from ..store.reclaim.compaction import compact
from ..store.reclaim.plan import Thoroughness
from ..vfs.filesystem import Changes


class MountSite(Site):
    is_mount = True

    def __init__(self, changes: Changes, check: Callable[[], None], bars: Bars | None = None) -> None:
        super().__init__(changes.store, check, bars)
        self._changes = changes

    @contextmanager
    def reencoder(self, advance: Advance, threads: int | None = None) -> Iterator[Reencoder]:
        with self._changes.upkeep.lend_reencoder(advance, threads) as reencoder:
            yield reencoder

    def is_open(self, number: int) -> bool:
        return number in self._changes.lifetimes.holds

    def sweep(self) -> None:
        with closing(self._changes.lifetimes.sweeping()) as steps:
            for _ in steps:
                self.check()

    def finish(self, thoroughness: Thoroughness | None = None) -> None:
        self.store.commit()
        if thoroughness is not None:
            with suppress(OSError, StoreError), self.reclaiming(), self.progress("compacting") as advance:
                compact(self.store, thoroughness, advance)
                self.store.commit(checkpoint=not self.store.has_checkpoint)
