"""Changing an inode's mode, owner, size and times."""

from stat import S_IFMT, S_ISDIR, S_ISGID, S_ISUID, S_IXGRP
from time import time_ns

from ..index import xattrs
from ..index.rows import Inode, clamp_time
from ..store.linux_xattrs import is_access_list
from ..store.transaction import Transaction
from ..store.writable import WritableStore
from . import acl
from .owner import Owner
from .writing import Writing

NOW = 1 << 100  # in place of a time
CAPABILITY = b"security.capability"


class Attributes:
    def __init__(self, store: WritableStore, writing: Writing, owner: Owner) -> None:
        self._store = store
        self._tree = store.tree
        self._writing = writing
        self._owner = owner

    def change(
        self,
        number: int,
        mode: int | None = None,
        uid: int | None = None,
        gid: int | None = None,
        size: int | None = None,
        atime: int | None = None,
        mtime: int | None = None,
        *,
        drop_setuid: bool = False,
    ) -> Inode:
        """None leaves a value as it is. `drop_setuid` is for a caller who may not keep such bits."""
        self._store.require_healthy()
        return self._store.change(self._change, number, mode, uid, gid, size, atime, mtime, drop_setuid)

    def drop_privileges(self, number: int, drop_setuid: bool) -> bool:
        """What a write does to setuid bits and capabilities. Returns whether the mode changed."""
        inode = self._store.view(self._tree.inode, number)
        if not inode.xattrs and not inode.mode & (S_ISUID | S_ISGID):
            return False

        def change(transaction: Transaction) -> bool:
            inode = self._tree.inode(number)
            changed = without_privileges(inode, drop_setuid)
            if changed != inode:
                transaction.set_attributes(number, changed)
            return changed.mode != inode.mode

        return self._store.change(change)

    def _change(
        self,
        transaction: Transaction,
        number: int,
        mode: int | None,
        uid: int | None,
        gid: int | None,
        size: int | None,
        atime: int | None,
        mtime: int | None,
        drop_setuid: bool,
    ) -> Inode:
        inode = stored = self._tree.find(number) or self._tree.inode(number)
        if size is not None:
            inode = self._writing.truncate(transaction, number, size)
            mtime = NOW if mtime is None else mtime
        if drop_setuid or (inode.xattrs and (uid, gid, size) != (None, None, None)):
            inode = without_privileges(inode, drop_setuid)
        if mode is not None:
            inode = with_mode(inode, mode) if inode.xattrs else inode
            # A new setuid or setgid bit is meant for the owner that shows, and must not grant another's rights.
            uid = self._owner.uid if uid is None and mode & ~inode.mode & S_ISUID else uid
            gid = self._owner.gid if gid is None and mode & ~inode.mode & S_ISGID else gid
        now = time_ns()
        status = (
            inode.mode if mode is None else S_IFMT(inode.mode) | mode & 0o7777,
            inode.uid if uid is None else uid,
            inode.gid if gid is None else gid,
            inode.atime if atime is None else now if atime == NOW else clamp_time(atime),
            inode.mtime if mtime is None else now if mtime == NOW else clamp_time(mtime),
            now,
        )
        if inode is not stored:
            inode = transaction.set_attributes(number, inode)
        return transaction.set_status(number, inode, status)


def without_privileges(inode: Inode, drop_setuid: bool) -> Inode:
    if S_ISDIR(inode.mode):
        return inode
    if drop_setuid:
        # Without the group's execute bit, setgid grants nothing.
        inode = inode._replace(mode=inode.mode & ~(S_ISUID | (S_ISGID if inode.mode & S_IXGRP else 0)))
    if CAPABILITY in inode.xattrs:
        attributes = xattrs.unpack(inode.xattrs)
        attributes.pop(CAPABILITY, None)
        inode = inode._replace(xattrs=xattrs.pack(attributes))
    return inode


def with_mode(inode: Inode, mode: int) -> Inode:
    """Keep the access list in step with a new mode."""
    attributes = xattrs.unpack(inode.xattrs)
    if not is_access_list(attributes.get(acl.ACCESS, b"")):
        return inode
    attributes[acl.ACCESS] = acl.with_mode(acl.parse(attributes[acl.ACCESS]), mode)
    return inode._replace(xattrs=xattrs.pack(attributes))
