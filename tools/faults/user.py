"""A user who carries on after an error, and looks at once whether the call that raised has changed anything."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from stat import S_ISREG

from squashfs_py.errors import DamagedError
from squashfs_py.index.rows import MIN_CHUNK_SHIFT
from squashfs_py.offline.check.run import check
from squashfs_py.offline.copy.side import CopyDamageError
from squashfs_py.offline.repair.run import repair
from squashfs_py.store.store import Store
from squashfs_py.store.transaction import Transaction
from tools.powercut.promises import Broken, Entry, Promise, Tree, read_snapshots, read_tree
from tools.powercut.user import User

from .disk import FailingDisk


class GaveUp(Exception):
    """The store does not open, and the disk will not be mended."""


class WaryUser(User):
    """Unless it `mends`, the disk stays as it is when an error is heard."""

    def __init__(self, top: Path, promise: Promise, disk: FailingDisk, *, mends: bool = True) -> None:
        super().__init__(top, promise=promise, disk=disk)
        self.index_called_damaged = False
        self._failing = disk
        self._mends = mends
        self._held: dict[str, int] = {}

    def use_small_chunks(self, path: str) -> None:
        """For a file that is still empty."""
        number = self._number(path)
        inode = self.vfs.inode(number)._replace(chunk_shift=MIN_CHUNK_SHIFT)
        self.vfs.changes.store.change(Transaction.set_attributes, number, inode)

    def read(self, path: str) -> None:
        with self._step(path) as present:
            if present and self._content(self._number(path)) != self.tree[path].content:
                raise Broken(f"{path} reads wrongly")

    def copy(self, path: str, target: str, offset: int = 0) -> None:
        """copy_file_range, from `offset` to the end, and to the same place in the target."""
        with self._step(path, target) as present:
            while present and (rest := self.tree[path].content[offset:]):
                writing = self.vfs.changes.writing
                done = writing.copy(self._number(path), offset, self._number(target), offset, len(rest))
                self._overwrite(target, offset, rest[:done])
                offset += done

    def open(self, path: str) -> None:
        with self._step(path) as present:
            if present:
                self._held[path] = self._number(path)
                self.vfs.hold(self._held[path])

    def close(self, path: str) -> None:
        """Nobody hears of a failure here, so it must not raise."""
        if path in self._held:
            self.vfs.let_go(self._held.pop(path))

    def abandon(self) -> None:
        self._held.clear()
        super().abandon()

    def undisturbed(self) -> AbstractContextManager[None]:
        return self._failing.paused()

    def check(self) -> None:
        with self._step():
            if not (report := check(self.path, jobs=1, disk=self._disk)).sound:
                raise Broken(f"check takes a failed call for damage: {report.problems or report.damaged}")

    def repair(self) -> None:
        """Until it gets through."""
        while True:
            with self._step():
                if not (report := repair(self.path, jobs=1, disk=self._disk)).complete:
                    raise Broken(f"repair reports a loss: {report.lost_history or report.after.problems}")
                return

    def _try_to_mount(self) -> None:
        super()._try_to_mount()
        if self._vfs is None and not self._mends:
            raise GaveUp

    def _mounted_tree(self) -> Tree:
        """Through a reader of its own, so that the mount stays cold."""
        with self._failing.paused(), Store(self.path) as store:
            return read_tree(store)

    @contextmanager
    def _step(self, *needed: str) -> Iterator[bool]:
        failed = self._failing.failed
        try:
            yield all(path in self.tree for path in needed if path)
            return
        except OSError as error:
            if not failed or len(self.heard) > 500:
                raise
            self.heard.append(error)
        except (DamagedError, CopyDamageError) as error:
            # SQLite has one code for bytes that are wrong and for EIO. Only another try tells them apart.
            if failed["index read"] < 2 or "index.db is damaged" not in str(error):
                raise Broken(f"a failed call was reported as damage: {error}") from error
            self.index_called_damaged = True
        if self._mends:
            self._failing.mend()
        if self._vfs and self._vfs.changes.store.failed:
            self._remount_after_failed_sync()
        elif self._vfs:
            self._require_unchanged()

    def _require_unchanged(self) -> None:
        with self._failing.paused():
            shown = {
                os.fsdecode(path): Entry(inode.mode, self._content(number) if S_ISREG(inode.mode) else b"")
                for path, number, inode in list(self.vfs.store.tree.walk())[1:]
            } | read_snapshots(self.vfs.store)
        try:
            Promise((self.tree,)).require(shown)
        except Broken as error:
            raise Broken(f"after a call that raised, {error}") from None

    def _content(self, number: int) -> bytes:
        return bytes(self.vfs.reading.read(number, 0, self.vfs.inode(number).size))
