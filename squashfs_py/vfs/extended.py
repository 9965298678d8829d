"""Extended attributes: the user's, access lists, and `user.sq.*`."""

import errno
import os
from collections.abc import Callable
from stat import S_ISDIR, S_ISGID, S_ISREG
from time import time_ns

from sqcodecs.errors import CodecError
from sqcodecs.policy import Policy, parse_policy

from ..index import xattrs
from ..index.rows import MAX_NAME, Inode
from ..store.format.policy_ids import EXPLICIT
from ..store.linux_xattrs import MAX_LIST, NAMESPACES, shown_xattrs, stored_names
from ..store.own_xattrs import ALGORITHM, COMPUTED, POLICY, STORED_SIZE, policy_name
from ..store.store import Store
from ..store.transaction import Transaction
from ..store.writable import WritableStore
from . import acl
from .admission import Admission
from .base import Caller, refusal
from .policies import Policies

_LISTS = (acl.ACCESS, acl.DEFAULT)


class ExtendedReading:
    """`pass_down` returns once every inode holds the policy that it is under."""

    def __init__(
        self,
        store: Store,
        describe: Callable[[int], tuple[str, int]],
        pass_down: Callable[[], None],
        list_info: bool,
    ) -> None:
        self._store = store
        self._pass_down = pass_down
        self._describe = describe
        self._list_info = list_info

    def of(self, snapshot: Store, describe: Callable[[int], tuple[str, int]]) -> "ExtendedReading":
        """For a view of the same store."""
        return ExtendedReading(snapshot, describe, lambda: None, self._list_info)

    def get(self, number: int, name: bytes) -> bytes | None:
        inode = self._store.view(self._store.tree.inode, number)
        if name == POLICY:
            if not inode.policy & EXPLICIT:
                self._pass_down()
                inode = self._store.view(self._store.tree.inode, number)
            return policy_name(inode) if inode.policy else None
        if name not in COMPUTED:
            _require_known(name)
            return shown_xattrs(inode).get(name) if inode.xattrs else None
        if not S_ISREG(inode.mode):
            return None
        algorithm, stored = self._describe(number)
        if name == ALGORITHM:
            return algorithm.encode()
        return b"%d" % stored if name == STORED_SIZE else b"%.2f" % (inode.size / stored if stored else 1)

    def names(self, number: int, caller: Caller) -> list[bytes]:
        inode = self._store.view(self._store.tree.inode, number)
        names = [name for name in shown_xattrs(inode) if caller.uid == 0 or not name.startswith(b"trusted.")]
        return [*names, *COMPUTED] if self._list_info and S_ISREG(inode.mode) else names


class ExtendedWriting:
    def __init__(self, store: WritableStore, policies: Policies, admission: Admission) -> None:
        self._store = store
        self._policies = policies
        self._admission = admission

    def set(
        self, number: int, name: bytes, value: bytes, flags: int = 0, *, drop_setgid: bool = False
    ) -> None:
        if name == acl.ACCESS and (bits := acl.plain_mode(value)) is not None:  # how `cp -p` sets a mode
            self._store.require_healthy()
            self._store.change(self._set_mode, number, bits, drop_setgid)
            return
        if name in COMPUTED:
            return
        _require_known(name)
        self._admission.charge(len(name) + len(value))
        policy = _parse_policy(value) if name == POLICY else None
        self._store.change(self._set, number, name, value, flags, policy, drop_setgid)
        if policy:
            self._policies.begin_passing_down()

    def remove(self, number: int, name: bytes) -> None:
        if name not in COMPUTED:
            _require_known(name)
            self._store.require_healthy()
            self._store.change(self._remove, number, name)
            if name == POLICY:
                self._policies.begin_passing_down()

    def _set(
        self,
        transaction: Transaction,
        number: int,
        name: bytes,
        value: bytes,
        flags: int,
        policy: Policy | None,
        drop_setgid: bool,
    ) -> None:
        inode = self._store.tree.inode(number)
        if flags and name not in _LISTS:
            exists = name in shown_xattrs(inode)
            if exists and flags & os.XATTR_CREATE:
                raise refusal(errno.EEXIST)
            if not exists and flags & os.XATTR_REPLACE:
                raise refusal(errno.ENODATA)
        if policy:
            self._policies.set_own(transaction, number, policy)
            inode = self._store.tree.inode(number)
        elif name in _LISTS:
            inode = _with_acl(inode, name, value, drop_setgid)
        else:
            inode = _with(inode, name, value)
        transaction.set_attributes(number, Inode._make((*inode[:7], time_ns(), *inode[8:])))

    def _set_mode(self, transaction: Transaction, number: int, bits: int, drop_setgid: bool) -> None:
        inode = self._store.tree.inode(number)
        if inode.xattrs:
            inode = transaction.set_attributes(number, _with(inode, acl.ACCESS, None))
        mode = inode.mode & ~(0o777 | S_ISGID if drop_setgid else 0o777) | bits
        transaction.set_status(
            number, inode, (mode, inode.uid, inode.gid, inode.atime, inode.mtime, time_ns())
        )

    def _remove(self, transaction: Transaction, number: int, name: bytes) -> None:
        inode = self._store.tree.inode(number)
        if name == POLICY and inode.policy:
            self._policies.remove_own(transaction, number)
            inode = self._store.tree.inode(number)
        elif inode.xattrs and name in shown_xattrs(inode):
            inode = _with(inode, name, None)
        elif name in _LISTS:
            return
        else:
            raise refusal(errno.ENODATA)
        transaction.set_attributes(number, inode._replace(ctime=time_ns()))


def _parse_policy(value: bytes) -> Policy:
    try:
        policy = parse_policy(value.rstrip(b"\0").decode("latin-1"))
        if policy.codec:
            policy.codec.require_available()
    except CodecError:
        raise refusal(errno.EINVAL) from None
    return policy


def _require_known(name: bytes) -> None:
    if len(name) > MAX_NAME:
        raise refusal(errno.ERANGE)
    if name in NAMESPACES:
        raise refusal(errno.EINVAL)
    if not name.startswith(NAMESPACES) and name not in _LISTS:
        raise refusal(errno.EOPNOTSUPP)


def _with(inode: Inode, name: bytes, value: bytes | None) -> Inode:
    if value is None and not inode.xattrs:
        return inode
    attributes = xattrs.unpack(inode.xattrs)
    attributes.pop(stored_names(inode.mode, attributes).get(name, name), None)
    if value is not None:
        attributes[name] = value
        if sum(map(len, attributes)) + len(attributes) > MAX_LIST:
            raise refusal(errno.ENOSPC)
    return inode._replace(xattrs=xattrs.pack(attributes))


def _with_acl(inode: Inode, name: bytes, value: bytes, drop_setgid: bool) -> Inode:
    entries = acl.parse(value) if value else []
    if not entries:
        return _with(inode, name, None)
    if name == acl.DEFAULT:
        if not S_ISDIR(inode.mode):
            raise refusal(errno.EACCES)
        return _with(inode, name, value)
    mode = inode.mode & ~0o777 & ~(S_ISGID if drop_setgid else 0) | acl.mode_of(entries)
    return _with(Inode(mode, *inode[1:]), name, value)
