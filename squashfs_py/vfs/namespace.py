"""Changing names: create, link, remove and rename."""

import errno
from functools import partial
from stat import S_IFCHR, S_IFLNK, S_ISDIR, S_ISGID, S_ISLNK, S_ISREG
from time import time_ns

from sqcodecs.policy import Policy

from ..errors import DamagedError
from ..index import xattrs
from ..index.rows import MAX_LINKS, MAX_NAME, MAX_TARGET, ROOT, Inode, as_inode, is_valid_name
from ..store.format.policy_ids import EXPLICIT, chunk_shift_for, policy_id_of
from ..store.linux_xattrs import is_access_list
from ..store.transaction import Transaction
from ..store.tree import Name
from ..store.writable import WritableStore
from . import acl
from .admission import Admission
from .base import Caller, refusal
from .lifetimes import Lifetimes
from .listings import Listings
from .owner import Owner
from .policies import Policies

NOREPLACE, EXCHANGE, WHITEOUT = 1, 2, 4  # renameat2's flags
_RENAME_FLAGS = (0, NOREPLACE, EXCHANGE, WHITEOUT, WHITEOUT | NOREPLACE)
_ROOT_USER = Caller(0, 0)
_ENTRY_COST = 512
_MAX_DEPTH = 1 << 16


class Namespace:
    def __init__(
        self,
        store: WritableStore,
        policy: Policy,
        listings: Listings,
        admission: Admission,
        lifetimes: Lifetimes,
        policies: Policies,
        owner: Owner,
    ) -> None:
        self._store = store
        self._tree = store.tree
        self._entries = store.index.entries
        self._policy_id = policy_id_of(policy)
        self._listings = listings
        self._admission = admission
        self._lifetimes = lifetimes
        self._policies = policies
        self._owner = owner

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
        hold: bool = False,
    ) -> tuple[int, Inode]:
        """Make an inode of any type. Without a name it is an orphan until it is linked (O_TMPFILE), so `hold` it."""
        if len(target) > MAX_TARGET:
            raise refusal(errno.ENAMETOOLONG)
        self._admission.charge(_ENTRY_COST + len(target))
        return self._store.change(self._create, directory, name, mode, caller, umask, device, target, hold)

    def link(self, number: int, directory: int, name: bytes) -> Inode:
        self._admission.charge(_ENTRY_COST)
        return self._store.change(self._link, number, directory, name)

    def remove(self, directory: int, name: bytes, *, is_directory: bool) -> None:
        """unlink, or rmdir."""
        self._store.require_healthy()
        self._store.change(self._remove, directory, name, is_directory)

    def rename(
        self,
        directory: int,
        name: bytes,
        new_directory: int,
        new_name: bytes,
        flags: int = 0,
        caller: Caller = _ROOT_USER,
    ) -> list[int]:
        """Returns the directories whose ".." has changed. A whiteout belongs to `caller`."""
        if flags not in _RENAME_FLAGS:
            raise refusal(errno.EINVAL)
        if flags & WHITEOUT:
            self._admission.charge(_ENTRY_COST)
        self._store.require_healthy()
        moved = self._store.change(self._rename, (directory, name), (new_directory, new_name), flags, caller)
        if moved:
            self._policies.begin_passing_down()
        return moved

    def _create(
        self,
        transaction: Transaction,
        directory: int,
        name: bytes | None,
        mode: int,
        caller: Caller,
        umask: int,
        device: int,
        target: bytes,
        hold: bool,
    ) -> tuple[int, Inode]:
        parent = self._tree.inode(directory) if name is None else self._require_free(directory, name)
        is_directory = S_ISDIR(mode)
        gid = caller.gid
        if parent.mode & S_ISGID:
            gid = self._owner.shown(parent).gid
            mode |= S_ISGID if is_directory else 0
        mode, attributes = _inherit_acl(parent, mode, umask) if parent.xattrs else (mode & ~umask, b"")
        if S_ISLNK(mode):
            mode, attributes = S_IFLNK | 0o777, b""
        policy = parent.policy & ~EXPLICIT if is_directory or S_ISREG(mode) else 0
        now = time_ns()
        size, shift = len(target), chunk_shift_for(policy or self._policy_id)
        inode = as_inode(
            (mode, caller.uid, gid, 1 + is_directory, size, now, now, now, size, 0, 0, shift, policy,
             directory if is_directory else 0, device, target, attributes)
        )  # fmt: skip
        number = transaction.new_number()
        inode = transaction.create(number, inode, () if name is None else [(directory, name)], now)
        if name is not None:
            self._listings.note(directory, name, True)
        if hold:
            self._lifetimes.holds[number] = 1
        return number, inode

    def _link(self, transaction: Transaction, number: int, directory: int, name: bytes) -> Inode:
        parent = self._require_free(directory, name)
        inode = self._tree.inode(number)
        if S_ISDIR(inode.mode):
            raise refusal(errno.EPERM)
        if inode.links >= MAX_LINKS:
            raise refusal(errno.EMLINK)
        transaction.afterwards(partial(self._listings.note, directory, name, True))
        inode = transaction.link((directory, name), number, time_ns())
        if inode.policy != parent.policy & ~EXPLICIT:
            self._policies.linked(transaction, number, (directory, name))
        return inode

    def _remove(self, transaction: Transaction, directory: int, name: bytes, is_directory: bool) -> None:
        number, inode = self._require(directory, name)
        self._require_removable(number, inode, is_directory)
        self._unlink(transaction, (directory, name), number, time_ns())
        transaction.afterwards(partial(self._listings.note, directory, name, False))

    def _rename(
        self, transaction: Transaction, old: Name, new: Name, flags: int, caller: Caller
    ) -> list[int]:
        number, inode = self._require(*old)
        parent = self._require_directory(*new)
        other = self._entries.get(new)
        if other is None and flags == EXCHANGE:
            raise refusal(errno.ENOENT)
        if other is not None and flags & NOREPLACE:
            raise refusal(errno.EEXIST)
        if other == number:
            return []
        moved = [number] if S_ISDIR(inode.mode) else []
        if moved and self._is_within(new[0], number):
            raise refusal(errno.EINVAL)
        now = time_ns()
        if other is None:
            transaction.afterwards(partial(self._listings.note, *new, True))
        else:
            replaced = self._tree.child(new[0], other)
            if S_ISDIR(replaced.mode) and self._is_within(old[0], other):
                raise refusal(errno.EINVAL if flags == EXCHANGE else errno.ENOTEMPTY)
            if flags != EXCHANGE:
                self._require_removable(other, replaced, bool(moved))
                self._unlink(transaction, new, other, now)
            elif S_ISDIR(replaced.mode):
                moved.append(other)
        transaction.rename(old, new, now, exchange=flags == EXCHANGE)
        if inode.policy != parent.policy & ~EXPLICIT:
            self._policies.moved(transaction, number, old[0], new[0])
        if other and flags == EXCHANGE:
            self._policies.moved(transaction, other, new[0], old[0])
        if flags & WHITEOUT:
            self._leave_whiteout(transaction, old, caller, now)
        elif flags != EXCHANGE:
            transaction.afterwards(partial(self._listings.note, *old, False))
        return [] if old[0] == new[0] else moved

    def _leave_whiteout(self, transaction: Transaction, name: Name, caller: Caller, now: int) -> None:
        """The character device 0:0, by which overlayfs hides a name of a lower layer."""
        parent = self._owner.shown(self._tree.inode(name[0]))
        gid = parent.gid if parent.mode & S_ISGID else caller.gid
        mode, attributes = _inherit_acl(parent, S_IFCHR, 0)
        whiteout = Inode(mode, caller.uid, gid, 1, 0, now, now, now, xattrs=attributes)
        transaction.create(transaction.new_number(), whiteout, [name], now)

    def _unlink(self, transaction: Transaction, name: Name, number: int, now: int) -> None:
        if transaction.unlink(name, now):
            self._lifetimes.unnamed(transaction, number)
        else:
            self._policies.unlinked(transaction, number)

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


def _inherit_acl(parent: Inode, mode: int, umask: int) -> tuple[int, bytes]:
    """A default list takes the place of the umask."""
    default = xattrs.unpack(parent.xattrs).get(acl.DEFAULT)
    if not default or not is_access_list(default):
        return mode & ~umask, b""
    entries = acl.parse(default)
    mode &= ~0o777 | acl.mode_of(entries)
    attributes = {acl.DEFAULT: default} if S_ISDIR(mode) else {}
    if not acl.is_just_a_mode(entries):
        attributes[acl.ACCESS] = acl.with_mode(entries, mode)
    return mode, xattrs.pack(attributes)
