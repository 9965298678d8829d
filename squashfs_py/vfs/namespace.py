"""Changing names: create, link, remove and rename."""

import errno
from collections.abc import Callable
from stat import S_IFLNK, S_ISDIR, S_ISGID, S_ISLNK, S_ISREG
from time import time_ns

from sqcodecs.policy import Policy

from ..errors import DamagedError
from ..index import xattrs
from ..index.rows import MAX_LINKS, MAX_NAME, MAX_TARGET, ROOT, Inode, is_valid_name
from ..store.format.policy_ids import EXPLICIT, chunk_shift_for, policy_id_of
from ..store.writable import WritableStore
from . import acl
from .admission import Admission
from .base import Caller, refusal
from .listings import Listings

NOREPLACE, EXCHANGE = 1, 2  # renameat2's flags
_ENTRY_COST = 512
_MAX_DEPTH = 1 << 16


class Namespace:
    def __init__(
        self,
        store: WritableStore,
        policy: Policy,
        listings: Listings,
        admission: Admission,
        on_unnamed: Callable[[int], None],
    ) -> None:
        self._store = store
        self._tree = store.tree
        self._entries = store.index.entries
        self._policy_id = policy_id_of(policy)
        self._listings = listings
        self._admission = admission
        self._on_unnamed = on_unnamed

    def create(
        self,
        directory: int,
        name: bytes | None,
        mode: int,
        caller: Caller,
        umask: int = 0,
        *,
        device: int = 0,
        target: bytes = b"",
    ) -> tuple[int, Inode]:
        """Make an inode of any type. Without a name it is an orphan until it is linked (O_TMPFILE)."""
        if len(target) > MAX_TARGET:
            raise refusal(errno.ENAMETOOLONG)
        self._admission.charge(_ENTRY_COST + len(target))
        with self._store.lock:
            parent = self._tree.inode(directory) if name is None else self._require_free(directory, name)
            is_directory = S_ISDIR(mode)
            gid = caller.gid
            if parent.mode & S_ISGID:
                gid = parent.gid
                mode |= S_ISGID if is_directory else 0
            mode, attributes = _inherit_acl(parent, mode, umask) if parent.xattrs else (mode & ~umask, b"")
            if S_ISLNK(mode):
                mode, attributes = S_IFLNK | 0o777, b""
            policy = parent.policy & ~EXPLICIT if is_directory or S_ISREG(mode) else 0
            links = 0 if name is None else 1 + is_directory
            now = time_ns()
            inode = Inode(
                *(mode, caller.uid, gid, links, len(target), now, now, now, len(target), 0, 0),
                *(chunk_shift_for(policy or self._policy_id), policy, directory if is_directory else 0),
                *(device, target, attributes),
            )
            number = self._tree.new_number()
            self._tree.put(number, inode)
            if name is None:
                self._tree.orphan(number)
            else:
                self._set(directory, name, number)
                self._touch(directory, now, is_directory)
            return number, inode

    def link(self, number: int, directory: int, name: bytes) -> Inode:
        self._admission.charge(_ENTRY_COST)
        with self._store.lock:
            self._require_free(directory, name)
            inode = self._tree.inode(number)
            if S_ISDIR(inode.mode):
                raise refusal(errno.EPERM)
            if inode.links >= MAX_LINKS:
                raise refusal(errno.EMLINK)
            if not inode.links:
                self._store.index.orphans.delete(number)
            now = time_ns()
            inode = inode._replace(links=inode.links + 1, ctime=now)
            self._tree.put(number, inode)
            self._set(directory, name, number)
            self._touch(directory, now, 0)
            return inode

    def remove(self, directory: int, name: bytes, *, is_directory: bool) -> None:
        """unlink, or rmdir."""
        with self._store.lock:
            self._store.require_healthy()
            number, inode = self._require(directory, name)
            self._require_removable(number, inode, is_directory)
            now = time_ns()
            self._set(directory, name, None)
            self._touch(directory, now, -is_directory)
            self._drop_link(number, inode, now)

    def rename(
        self, directory: int, name: bytes, new_directory: int, new_name: bytes, flags: int = 0
    ) -> list[int]:
        """Returns the directories whose ".." has changed."""
        if flags not in (0, NOREPLACE, EXCHANGE):
            raise refusal(errno.EINVAL)
        with self._store.lock:
            self._store.require_healthy()
            number, inode = self._require(directory, name)
            self._require_directory(new_directory, new_name)
            other = self._entries.get((new_directory, new_name))
            if other is None and flags == EXCHANGE:
                raise refusal(errno.ENOENT)
            if other is not None and flags == NOREPLACE:
                raise refusal(errno.EEXIST)
            if other == number:
                return []
            moves_directory = S_ISDIR(inode.mode)
            if moves_directory and self._is_within(new_directory, number):
                raise refusal(errno.EINVAL)
            replaced = None if other is None else self._tree.child(new_directory, other)
            replaces_directory = replaced is not None and S_ISDIR(replaced.mode)
            if other is not None and replaced is not None:
                if replaces_directory and self._is_within(directory, other):
                    raise refusal(errno.EINVAL if flags == EXCHANGE else errno.ENOTEMPTY)
                if flags != EXCHANGE:
                    self._require_removable(other, replaced, moves_directory)
            now = time_ns()
            returning = other if flags == EXCHANGE else None
            self._set(new_directory, new_name, number)
            self._set(directory, name, returning)
            self._moved(number, new_directory, now)
            self._touch(new_directory, now, moves_directory - replaces_directory)
            self._touch(directory, now, (returning is not None and replaces_directory) - moves_directory)
            if returning is not None:
                self._moved(returning, directory, now)
            elif other is not None and replaced is not None:
                self._drop_link(other, replaced, now)
            if directory == new_directory:
                return []
            moved = [number] if moves_directory else []
            return [*moved, returning] if returning and replaces_directory else moved

    def _require_directory(self, directory: int, name: bytes) -> Inode:
        if len(name) > MAX_NAME:
            raise refusal(errno.ENAMETOOLONG)
        if not is_valid_name(name):
            raise refusal(errno.EINVAL)
        parent = self._tree.inode(directory)
        if not S_ISDIR(parent.mode):
            raise refusal(errno.ENOTDIR)
        if not parent.links:
            raise refusal(errno.ENOENT)
        return parent

    def _require_free(self, directory: int, name: bytes) -> Inode:
        parent = self._require_directory(directory, name)
        if self._entries.get((directory, name)) is not None:
            raise refusal(errno.EEXIST)
        return parent

    def _require(self, directory: int, name: bytes) -> tuple[int, Inode]:
        self._require_directory(directory, name)
        number = self._entries.get((directory, name))
        if number is None:
            raise refusal(errno.ENOENT)
        return number, self._tree.child(directory, number)

    def _require_removable(self, number: int, inode: Inode, as_directory: bool) -> None:
        if S_ISDIR(inode.mode) != as_directory:
            raise refusal(errno.ENOTDIR if as_directory else errno.EISDIR)
        if as_directory and not self._tree.is_empty(number):
            raise refusal(errno.ENOTEMPTY)

    def _is_within(self, directory: int, ancestor: int) -> bool:
        for _ in range(_MAX_DEPTH):
            if directory in (ancestor, ROOT):
                return directory == ancestor
            directory = self._tree.inode(directory).parent
        raise DamagedError(f"directories nest more than {_MAX_DEPTH} deep")

    def _set(self, directory: int, name: bytes, number: int | None) -> None:
        self._listings.before_change(directory, name, number)
        if number is None:
            self._entries.delete((directory, name))
        else:
            self._entries.put((directory, name), number)

    def _touch(self, directory: int, now: int, subdirectories: int) -> None:
        inode = self._tree.inode(directory)
        mode, uid, gid, links, size, atime = inode[:6]
        links = max(2, min(MAX_LINKS, links + subdirectories))
        self._tree.put(directory, Inode(mode, uid, gid, links, size, atime, now, now, *inode[8:]))

    def _moved(self, number: int, directory: int, now: int) -> None:
        inode = self._tree.inode(number)
        self._tree.put(number, inode._replace(ctime=now, parent=directory if S_ISDIR(inode.mode) else 0))

    def _drop_link(self, number: int, inode: Inode, now: int) -> None:
        links = 0 if S_ISDIR(inode.mode) else max(0, inode.links - 1)
        self._tree.put(number, inode._replace(links=links, ctime=now))
        if not links:
            self._on_unnamed(number)


def _inherit_acl(parent: Inode, mode: int, umask: int) -> tuple[int, bytes]:
    """A default list takes the place of the umask."""
    default = xattrs.unpack(parent.xattrs).get(acl.DEFAULT)
    if not default:
        return mode & ~umask, b""
    entries = acl.parse(default)
    mode &= ~0o777 | acl.mode_of(entries)
    attributes = {acl.DEFAULT: default} if S_ISDIR(mode) else {}
    if not acl.is_just_a_mode(entries):
        attributes[acl.ACCESS] = acl.with_mode(entries, mode)
    return mode, xattrs.pack(attributes)
