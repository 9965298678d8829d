"""Copying a store's files into a folder.

Nothing is written outside it: each call names one entry of a directory that we hold open, directories are
opened without following links, and files are only ever created, never opened.
"""

import errno
import os
import stat
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress

from sqcodecs import native

from ...errors import DamagedError, StoreError
from ...host.backend import RemoteError
from ...host.urls import status_of
from ...index.rows import is_valid_name
from ...store.format.policy_ids import EXPLICIT
from ...store.store import Store
from ...store.tree import Node
from .attributes import AttributeRestorer
from .batches import Batch, Batches
from .contents import Extents, read_ahead

Complain = Callable[[bytes, str], None]  # hears of each path that is left out or incomplete, and why

_DIRECTORY = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_NEW_FILE = os.O_WRONLY | os.O_CREAT | os.O_EXCL
_OPEN_LEVELS = 16  # deeper ones are closed on the way down, so that depth cannot use up the descriptors
_DEFAULT_ACL = b"system.posix_acl_default"
_FATAL = (errno.ENOSPC, errno.EDQUOT, errno.EROFS)

_native = native.load("plain", __package__)


def extract(
    store: Store,
    nodes: Iterable[Node],
    target: str,
    complain: Complain,
    *,
    force: bool = False,
    jobs: int | None = None,
    advance: Callable[[int], None] = lambda size: None,
) -> None:
    """`nodes` are in walking order, from the top. With `force`, files that exist are replaced."""
    real_store = os.path.realpath(store.path)
    if os.path.commonpath([os.path.realpath(target), real_store]) == real_store:
        raise StoreError(f"{target}: this is the store, or lies inside it; extract elsewhere")
    with (
        closing(_Extraction(store, target, complain, force, advance)) as extraction,
        closing(Batches(extraction.add_batch, extraction.add)) as batches,
        closing(read_ahead(store, without_repeated_data(nodes), jobs)) as files,
    ):
        # A thread of Python would only queue for the GIL. On this thread, Ctrl-C would lose what C has opened.
        add = batches.add if _native and jobs != 1 else extraction.add
        try:
            for node, extents in files:
                add(node, extents)
        except (OSError, StoreError):  # if it was the walk that failed, all before that is sound
            batches.drain()
            raise
        batches.drain()
        extraction.finish()


def without_repeated_data(nodes: Iterable[Node], names_left: dict[int, int] | None = None) -> Iterator[Node]:
    """A hard link's later names come with no size and `links` of 0, so that nothing is decoded for them.

    Calls that share `names_left` count as one.
    """
    names_left = {} if names_left is None else names_left
    for node in nodes:
        if node.inode.links > 1 and not stat.S_ISDIR(node.inode.mode):
            left = names_left.pop(node.number, 0)
            if left != 1:
                names_left[node.number] = (left or node.inode.links) - 1
            if left:
                node = node._replace(inode=node.inode._replace(size=0, links=0))
        yield node


class _Level:
    __slots__ = ("descriptor", "identity", "is_ours", "node")

    def __init__(self, node: Node, descriptor: int, is_ours: bool) -> None:
        self.node = node
        self.descriptor = descriptor  # -1 while it is closed
        self.is_ours = is_ours  # a directory that was there before keeps its attributes
        self.identity: os.stat_result | None = None


class _Extraction:
    def __init__(
        self, store: Store, target: str, complain: Complain, force: bool, advance: Callable[[int], None]
    ) -> None:
        self._store = store
        self._target = target
        self._complain = complain
        self._force = force
        self._advance = advance
        self._attributes = AttributeRestorer(complain)
        self._levels: list[_Level] = []
        self._skipped: bytes | None = None  # what the paths start with under a directory that we left out
        self._spare_name = b".sqstore-" + os.urandom(8).hex().encode()
        # A private folder with one more name for each hard link. The first may by now be in a closed directory.
        self._links = -1

    def add(self, node: Node, extents: Extents) -> None:
        if not self._levels:
            os.makedirs(self._target, 0o700, exist_ok=True)
            descriptor = os.open(self._target, os.O_RDONLY | os.O_DIRECTORY)
            with os.scandir(descriptor) as entries:
                is_ours = not any(entries) and os.geteuid() in (0, os.stat(descriptor).st_uid)
            self._levels.append(_Level(node, descriptor, is_ours))
            return
        if self._skipped and node.path.startswith(self._skipped):
            return
        parent, _, name = node.path.rpartition(b"/")
        while self._levels[-1].node.path != parent and len(self._levels) > 1:
            self._leave()
        try:
            if self._levels[-1].node.path != parent or not is_valid_name(name):
                raise DamagedError("this is not a valid name")
            if stat.S_ISDIR(node.inode.mode):
                self._enter(name, node)
            else:
                self._place(name, node, extents)
        except RemoteError:  # each further file would wait for the server in turn
            raise
        except (OSError, StoreError) as error:
            if isinstance(error, OSError) and error.errno in _FATAL:
                path = os.path.join(self._target, os.fsdecode(node.path))
                raise OSError(error.errno, error.strerror, path) from None
            self._skipped = node.path + b"/"
            self._complain(node.path, f"not extracted: {reason_for(error)}")

    def add_batch(self, batch: Batch) -> None:
        at = 0
        while at < len(batch):
            if self._levels and len(self._levels) <= _OPEN_LEVELS and not self._force:
                at = self._add_plain(batch, at)
            if at < len(batch):
                node, extents = batch[at]
                self.add(node, iter(extents))
                at += 1

    def _add_plain(self, batch: Batch, start: int) -> int:
        """Returns where C stopped."""
        assert _native
        levels = [(level.node, level.descriptor, level.is_ours) for level in self._levels]
        end, kept, opened = _native.make(batch, start, levels, _OPEN_LEVELS, os.geteuid() == 0, EXPLICIT)
        self._levels[kept:] = [_Level(batch[at][0], descriptor, True) for at, descriptor in opened]
        self._advance(sum([len(data) for _, extents in batch[start:end] for _, data in extents]))
        return int(end)

    def finish(self) -> None:
        self._remove_links()
        while self._levels:
            self._leave()

    def close(self) -> None:
        with suppress(OSError):
            self._remove_links()
        for level in self._levels:
            if level.descriptor >= 0:
                os.close(level.descriptor)

    def _enter(self, name: bytes, node: Node) -> None:
        parent = self._levels[-1]
        is_ours = True
        try:
            os.mkdir(name, 0o700, dir_fd=parent.descriptor)
        except FileExistsError:
            found = os.lstat(name, dir_fd=parent.descriptor)
            if os.path.samestat(found, status_of(self._store.path)):
                raise StoreError("the store itself has that name") from None
            is_ours = self._force
            if not stat.S_ISDIR(found.st_mode):
                if not self._force:
                    raise
                os.unlink(name, dir_fd=parent.descriptor)
                os.mkdir(name, 0o700, dir_fd=parent.descriptor)
        descriptor = os.open(name, _DIRECTORY, dir_fd=parent.descriptor)
        self._levels.append(_Level(node, descriptor, is_ours))
        if self._force:
            with suppress(OSError):  # both are set anew as we leave
                if not os.access(".", os.W_OK, dir_fd=descriptor):
                    os.chmod(descriptor, 0o700)
                if _DEFAULT_ACL in node.inode.xattrs:
                    os.removexattr(descriptor, _DEFAULT_ACL)
        if len(self._levels) > _OPEN_LEVELS:
            parent.identity = os.stat(parent.descriptor)
            os.close(parent.descriptor)
            parent.descriptor = -1

    def _leave(self) -> None:
        """Only now, so that its default access list is not inherited, and its time stays."""
        level = self._levels.pop()
        try:
            if self._levels and (parent := self._levels[-1]).descriptor < 0:
                parent.descriptor = os.open(b"..", _DIRECTORY, dir_fd=level.descriptor)
                if not (parent.identity and os.path.samestat(parent.identity, os.stat(parent.descriptor))):
                    raise StoreError(f"{self._target}: a folder in it was moved meanwhile; extract again")
            if level.is_ours:
                self._attributes.to_descriptor(level.descriptor, level.node.path, level.node.inode)
        finally:
            os.close(level.descriptor)

    def _place(self, name: bytes, node: Node, extents: Extents) -> None:
        directory = self._levels[-1].descriptor
        try:
            self._create(directory, name, node, extents)
        except FileExistsError:
            if not self._force:
                raise
            self._create(directory, self._spare_name, node, extents)  # the old one stays until this is whole
            try:
                os.rename(self._spare_name, name, src_dir_fd=directory, dst_dir_fd=directory)
            except BaseException:
                os.unlink(self._spare_name, dir_fd=directory)
                raise
        if node.inode.links > 1:
            with suppress(OSError):  # the other names then become copies
                os.link(
                    name,
                    b"%d" % node.number,
                    src_dir_fd=directory,
                    dst_dir_fd=self._links_folder(),
                    follow_symlinks=False,
                )

    def _create(self, directory: int, name: bytes, node: Node, extents: Extents) -> None:
        inode = node.inode
        if not inode.links:
            try:
                os.link(
                    b"%d" % node.number,
                    name,
                    src_dir_fd=self._links_folder(),
                    dst_dir_fd=directory,
                    follow_symlinks=False,
                )
                return
            except FileExistsError:
                raise
            except OSError:
                inode = self._store.tree.inode(node.number)
                node, extents = node._replace(inode=inode), self._store.extents(node.number, inode)
        if stat.S_ISREG(inode.mode):
            self._write(directory, name, node, extents)
            return
        if stat.S_ISLNK(inode.mode):
            if not inode.target or b"\0" in inode.target:
                raise DamagedError("the link has no valid target")
            os.symlink(inode.target, name, dir_fd=directory)
        else:
            os.mknod(name, stat.S_IFMT(inode.mode) | 0o600, inode.device, dir_fd=directory)
        self._attributes.to_name(directory, name, node.path, inode)

    def _write(self, directory: int, name: bytes, node: Node, extents: Extents) -> None:
        descriptor = os.open(name, _NEW_FILE, 0o600, dir_fd=directory)
        try:
            end = 0
            for offset, data in extents:
                done = os.pwrite(descriptor, data, offset)
                while done < len(data):
                    done += os.pwrite(descriptor, data[done:], offset + done)
                end = offset + done
                self._advance(done)
            if end < node.inode.size:
                os.ftruncate(descriptor, node.inode.size)
            self._attributes.to_descriptor(descriptor, node.path, node.inode)
        except BaseException:
            os.unlink(name, dir_fd=directory)
            raise
        finally:
            os.close(descriptor)

    def _links_folder(self) -> int:
        if self._links < 0:
            top = self._levels[0].descriptor
            os.mkdir(self._spare_name + b"-links", 0o700, dir_fd=top)
            self._links = os.open(self._spare_name + b"-links", _DIRECTORY, dir_fd=top)
        return self._links

    def _remove_links(self) -> None:
        if self._links < 0:
            return
        with os.scandir(self._links) as entries:
            for entry in entries:
                os.unlink(entry.name, dir_fd=self._links)
        os.close(self._links)
        self._links = -1
        os.rmdir(self._spare_name + b"-links", dir_fd=self._levels[0].descriptor)


def reason_for(error: OSError | StoreError) -> str:
    if isinstance(error, FileExistsError):
        return "it exists; use --force to replace it"
    if isinstance(error, IsADirectoryError):
        return "a folder has its name; move that away"
    return error.strerror or str(error) if isinstance(error, OSError) else str(error)
