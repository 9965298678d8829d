"""Does to a store what its users do, and notes at each step what they have been promised."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from stat import S_IFDIR, S_IFMT, S_IFREG, S_ISDIR

from sqcodecs.policy import Policy
from squashfs_py.crypto.password import Password
from squashfs_py.host.disk import Disk
from squashfs_py.index.rows import ROOT
from squashfs_py.offline.copy.run import copy
from squashfs_py.offline.pack import run as pack
from squashfs_py.offline.passwords import Passwords
from squashfs_py.offline.rewrite.groups import dissolve_sparse_groups
from squashfs_py.offline.rewrite.protect import protect
from squashfs_py.offline.rewrite.recompress import recompress
from squashfs_py.offline.rewrite.settle import settle
from squashfs_py.offline.site import Site
from squashfs_py.store import layout, snapshots
from squashfs_py.store.reclaim import compaction
from squashfs_py.store.reclaim.plan import COMPLETE
from squashfs_py.store.writable import WritableStore
from squashfs_py.vfs.base import Caller
from squashfs_py.vfs.filesystem import Vfs

from .promises import (
    PASSWORDS,
    Broken,
    Entry,
    Promise,
    Tree,
    as_snapshot,
    live_part,
    read_tree,
    without_snapshot,
    write_tree,
)
from .recorder import scratch_folder

STORE = "store"  # its name on the disk
FILE, FOLDER = S_IFREG | 0o644, S_IFDIR | 0o755
CALLER = Caller(os.geteuid(), os.getegid())


class User:
    """`clock` counts the disk's events. With `mend`, a step may fail: the disk is then mended, and work goes on."""

    def __init__(
        self,
        top: Path,
        clock: Callable[[], int] = lambda: 0,
        promise: Promise = Promise(),  # noqa: B008
        disk: Disk | None = None,
        mend: Callable[[], None] | None = None,
    ) -> None:
        self.path = str(top / STORE)
        self.tree: Tree = promise.trees[-1]
        self.timeline = [(clock(), promise)]  # each promise holds until the next one's time
        self.heard: list[OSError] = []
        self._clock = clock
        self._disk = disk
        self._mend = mend
        self._policy = Policy()
        self._vfs: Vfs | None = None

    @property
    def promise(self) -> Promise:
        return self.timeline[-1][1]

    @property
    def vfs(self) -> Vfs:
        assert self._vfs, "not mounted"
        return self._vfs

    def mount(self, policy: Policy = Policy()) -> None:  # noqa: B008
        """A vfs without its threads, so that a seed decides all that happens."""
        self._policy = policy
        while self._vfs is None:
            self._try_to_mount()
        self.tree = self._mounted_tree()
        self.promise.require(self.tree)
        trees = self.promise.trees
        self._note(
            self.promise._replace(trees=trees if self.tree in trees else (*trees, self.tree), exists=True)
        )

    def unmount(self, *, settle: bool = False) -> None:
        vfs, self._vfs = self.vfs, None
        with self._step():
            vfs.close(settle=settle)
            self._acknowledge()

    def abandon(self) -> None:
        """Close without saving."""
        if self._vfs:
            self._vfs.store.close()
            self._vfs = None

    def create(self, path: str, mode: int = FILE) -> None:
        with self._step():
            self.vfs.changes.namespace.create(*self._name(path), mode, CALLER)
            self._change({path: Entry(mode)})

    def write(self, path: str, offset: int, data: bytes) -> None:
        with self._step(path) as present:
            if present:
                self.vfs.changes.writing.write(self._number(path), offset, data)
                self._overwrite(path, offset, data)

    def truncate(self, path: str, size: int) -> None:
        with self._step():
            self.vfs.changes.attributes.change(self._number(path), size=size)
            mode, old = self.tree[path]
            self._change({path: Entry(mode, old[:size].ljust(size, b"\0"))})

    def chmod(self, path: str, permissions: int) -> None:
        with self._step():
            self.vfs.changes.attributes.change(self._number(path), mode=permissions)
            mode, content = self.tree[path]
            self._change({path: Entry(S_IFMT(mode) | permissions, content)})

    def rename(self, path: str, target: str) -> None:
        """Of a file."""
        with self._step(path, os.path.dirname(target)) as present:
            if present:
                self.vfs.changes.namespace.rename(*self._name(path), *self._name(target))
                self._change({path: None, target: self.tree[path]})

    def remove(self, path: str, *, still_open: bool = False) -> None:
        with self._step():
            if still_open:
                self.vfs.hold(self._number(path))
            self.vfs.changes.namespace.remove(*self._name(path), is_directory=S_ISDIR(self.tree[path].mode))
            self._change({path: None})

    def fsync(self) -> None:
        with self._step():
            self.vfs.sync(ROOT)
            self._acknowledge()

    def snapshot(self, name: str) -> None:
        """Like an fsync, it acknowledges all that came before."""
        tree = self.tree | as_snapshot(name, live_part(self.tree))
        self._foresee(tree)
        with self._step():
            snapshots.take(self.vfs.changes.store, name)
            self.tree = tree
            self._acknowledge()

    def delete_snapshot(self, name: str) -> None:
        """As with `rm` and then `sync`, it may be gone though that could not be saved."""
        store, tree = self.vfs.changes.store, without_snapshot(self.tree, name)
        if tree == self.tree:
            return  # it could not be taken
        self._foresee(tree)
        with self._step():
            try:
                snapshots.remove(store, [name])
            finally:
                self.tree = self.tree if store.snapshots.find(name) else tree
            self._acknowledge()

    def background(self, job: str) -> None:
        """One of the things that a mount does unasked. None acknowledges anything."""
        changes = self.vfs.changes
        jobs: dict[str, Callable[[], None]] = {
            "flush": lambda: changes.writeback.flush(list(changes.writeback.chunks)),
            "commit": changes.store.commit,
            "checkpoint": lambda: changes.store.commit(checkpoint=True),
            "settle": changes.upkeep.settle_all,
            "protect": changes.store.protection.run,
            "sweep": changes.lifetimes.sweep,
            "compact": lambda: compaction.compact(changes.store, COMPLETE),
        }
        with self._step():
            jobs[job]()

    def pack(self, tree: Tree, policy: Policy = Policy()) -> None:  # noqa: B008
        """sqpack --delete."""
        whole = {path: self.tree[path] for path in self.tree.keys() - live_part(self.tree).keys()} | tree
        self._note(self.promise._replace(trees=(*self.promise.trees, whole), by_file=True))
        with scratch_folder() as source, self._step():
            write_tree(tree, Path(source))
            options = pack.PackOptions(policy, delete=True, jobs=1)
            with pack.open_source(source, self.path) as opened:
                pack.pack(opened, self.path, options, disk=self._disk)
            self.tree = whole
            self._acknowledge()

    def compact(self) -> None:
        with self._step(), WritableStore(self.path, create=True, disk=self._disk) as store:
            dissolve_sparse_groups(Site(store), 1)
            settle(store)
            compaction.finish(store, COMPLETE)

    def protect(self, percent: int) -> None:
        with self._step(), WritableStore(self.path, create=True, disk=self._disk) as store:
            protect(store, {"percent": percent}, Site(store))

    def recompress(self, policy: Policy) -> None:
        with self._step(), WritableStore(self.path, create=True, disk=self._disk) as store:
            arguments = {"profile": policy.profile, "codec": policy.codec and policy.codec.name, "threads": 1}
            recompress(store, arguments, Site(store))

    @contextmanager
    def elsewhere(self) -> Iterator["User"]:
        """Someone whose store is on another disk, which never fails."""
        with scratch_folder() as folder:
            other = User(Path(folder))
            try:
                with self.undisturbed():
                    other.mount()
                yield other
            finally:
                other.abandon()

    def undisturbed(self) -> AbstractContextManager[None]:
        return nullcontext()

    def receive(self, other: "User") -> None:
        """sqstore copy, from the other's store. Once more if it fails."""
        self._foresee(other.tree)
        for _ in range(2):
            with self._step():
                copy(other.path, self.path, jobs=1, disk=self._disk)
                self.tree = other.tree
                self._acknowledge()
                return

    def change_password(self, old: str | None, new: str | None) -> None:
        """Without the one it adds, and without the other it removes. Call with no file unsaved."""
        self._change({PASSWORDS + name: Entry(0) if name == new else None for name in (old, new) if name})
        passwords = Passwords(self.path, Password(old), self._disk)
        if new is None:
            passwords.remove(None)
        else:
            (passwords.change if old else passwords.add)(Password(new))
        self._acknowledge()

    def _try_to_mount(self) -> None:
        if layout.is_unfinished_copy(self.path):
            with self.elsewhere() as other:  # any copy may take its place
                self.receive(other)
        with self._step(), ExitStack() as on_failure:
            store = on_failure.enter_context(WritableStore(self.path, create=True, disk=self._disk))
            self._vfs = Vfs(store, self._policy)
            on_failure.pop_all()

    def _mounted_tree(self) -> Tree:
        return read_tree(self.vfs.store)

    @contextmanager
    def _step(self, *needed: str) -> Iterator[bool]:
        """Yields whether those paths are there: a step that failed may have been the one to make them."""
        try:
            yield all(path in self.tree for path in needed if path)
        except OSError as error:
            if self._mend is None or len(self.heard) > 8:
                raise
            self.heard.append(error)
            self._mend()
            if self._vfs and self._vfs.changes.store.failed:
                self._remount_after_failed_sync()

    def _remount_after_failed_sync(self) -> None:
        with suppress(OSError):
            self.vfs.sync(ROOT)
            raise Broken("an fsync succeeded after the disk had failed one")
        self.abandon()
        self.mount(self._policy)

    def _overwrite(self, path: str, offset: int, data: bytes) -> None:
        mode, old = self.tree[path]
        self._change(
            {path: Entry(mode, old[:offset].ljust(offset, b"\0") + data + old[offset + len(data) :])}
        )

    def _change(self, entries: dict[str, Entry | None]) -> None:
        self.tree = {path: entry for path, entry in {**self.tree, **entries}.items() if entry is not None}
        self._foresee(self.tree)

    def _foresee(self, tree: Tree) -> None:
        self._note(self.promise._replace(trees=(*self.promise.trees, tree)))

    def _acknowledge(self) -> None:
        self._note(Promise((self.tree,), exists=True))

    def _note(self, promise: Promise) -> None:
        self.timeline.append((self._clock(), promise))

    def _number(self, path: str) -> int:
        return self.vfs.store.tree.resolve(os.fsencode(path)).number

    def _name(self, path: str) -> tuple[int, bytes]:
        folder, name = os.path.split(path)
        return self._number(folder), os.fsencode(name)
