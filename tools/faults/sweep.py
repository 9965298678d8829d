"""Run a workload again and again, with the disk failing at another call each time."""

import errno
import shutil
from collections import Counter
from collections.abc import Iterator, Set
from contextlib import contextmanager, suppress
from pathlib import Path
from random import Random
from typing import Literal, NamedTuple

from squashfs_py.errors import StoreError
from squashfs_py.store import layout
from squashfs_py.store.format.policy_ids import DRAFT
from squashfs_py.store.store import Store
from tools.powercut.events import Fault
from tools.powercut.promises import Broken, Promise
from tools.powercut.recorder import scratch_folder
from tools.powercut.user import User
from tools.powercut.verify import require_sound, small_reserve

from .conditions import LockWatch, cramped
from .disk import CALLS, OPENS, READS, WRITES, FailingDisk, under_sqlite
from .user import GaveUp, WaryUser
from .workloads import Workload

Duration = Literal["once", "until heard", "for good"]


class Failure(NamedTuple):
    errno: int
    calls: Set[str]
    duration: Duration


_DURATIONS: tuple[Duration, ...] = "once", "until heard", "for good"
_ERRORS = {
    "EIO": (errno.EIO, CALLS),
    "ENOMEM": (errno.ENOMEM, CALLS),
    "ENOSPC": (errno.ENOSPC, WRITES),
    "EMFILE": (errno.EMFILE, OPENS),
    "EIO on reads": (errno.EIO, READS),  # what was made of a failed read can then be saved
}
FAILURES = {
    f"{name} {duration}": Failure(*error, duration)
    for name, error in _ERRORS.items()
    for duration in _DURATIONS
    if (name, duration) != ("EIO on reads", "once")
}


class Sweep:
    """Of one workload. Use `prepared`."""

    def __init__(self, workload: Workload, seed: int, top: Path) -> None:
        self.counts: Counter[str] = Counter()
        self.failures = [
            name for name, failure in FAILURES.items() if failure.duration == "once" or not workload.only_once
        ]
        self.start = top
        self._workload = workload
        self._seed = seed
        self._lengths: dict[frozenset[str], int] = {}
        user = WaryUser(top, Promise(), FailingDisk())
        with cramped():
            workload.prepare(user, Random(seed))
        self._promise = user.promise

    def positions(self, name: str, most: int | None = None) -> list[int]:
        """Of the calls that can fail in that way: all, or a seeded sample."""
        calls = frozenset(FAILURES[name].calls)
        if calls not in self._lengths:
            self._lengths[calls] = self._try(None, FAILURES[name])
        count = self._lengths[calls]
        return sorted(Random(f"{self._seed} {name}").sample(range(count), min(count, most or count)))

    def run(self, name: str, position: int) -> None:
        """Raises Broken."""
        failure = FAILURES[name]
        try:
            self._try(Fault(position, failure.errno, failure.duration != "once"), failure)
        except (Broken, OSError, StoreError) as error:
            raise Broken(f"{name} at call {position}: {error}") from error

    def _try(self, fault: Fault | None, failure: Failure) -> int:
        """Returns the number of calls."""
        watch = LockWatch()
        disk = FailingDisk(fault, failure.calls, watch.note)
        with scratch_folder() as folder:
            top = Path(shutil.copytree(self.start, folder, dirs_exist_ok=True))
            user = WaryUser(top, self._promise, disk, mends=failure.duration != "for good")
            with cramped(), watch, under_sqlite(disk), suppress(GaveUp):
                try:
                    self._workload.run(user, Random(self._seed))
                finally:
                    user.abandon()
            if watch.offences:
                raise Broken(watch.offences[0])
            if strange := [error for error in user.heard if error.errno not in (failure.errno, errno.EIO)]:
                raise Broken(f"the caller heard of something else: {strange[0]}")
            _require_recovery(top, user)
        if disk.failed:
            self.counts.update(["runs", f"first to fail: {next(iter(disk.failed))}"])
            self.counts["runs in which a caller heard of it"] += bool(user.heard)
            self.counts["runs in which SQLite called lasting EIO damage"] += user.index_called_damaged
        return disk.count


@contextmanager
def prepared(workload: Workload, seed: int) -> Iterator[Sweep]:
    with scratch_folder() as folder:
        yield Sweep(workload, seed, Path(folder))


def _require_recovery(top: Path, user: User) -> None:
    """The store is sound as it was left, and the next writer finishes what could not be done."""
    if layout.is_vacant(user.path) or layout.is_unfinished_copy(user.path):
        if user.promise.exists:
            raise Broken("the store is gone")
        return
    user.promise.require(found := require_sound(user.path))
    with Store(user.path) as store:
        _require_drafts_due(store)
        if store.state.closed and not store.index.orphans.page() and not store.snapshots.unswept():
            return
    successor = User(top, promise=Promise((found,)))
    with small_reserve():
        successor.mount()
        successor.unmount()
    successor.promise.require(require_sound(user.path))
    with Store(user.path) as store:
        if store.index.orphans.page():
            raise Broken("a deleted file is never freed")
        if store.snapshots.unswept():
            raise Broken("a deleted snapshot is never freed")


def _require_drafts_due(store: Store) -> None:
    """Settling gives up on what it takes for damaged."""
    for tree in store.tree, *(store.at(snapshot).tree for snapshot in store.snapshots.all()):
        for path, number, inode in tree.walk():
            records = [store.records.place(record_id) for _, record_id in tree.chunks(number, inode)]
            if any(record.policy_id == DRAFT for record in records) and not store.index.unsettled.get(number):
                raise Broken(f"{path!r} stays a draft for ever")
