"""Requests that set attributes, or are about extended ones."""

import errno
from stat import S_ISGID

from ...index.rows import ROOT
from ...store.own_xattrs import COUNTERS
from ...vfs import acl
from ...vfs.attributes import NOW
from .. import protocol as p
from ..groups import supplementary_groups
from ..helpers import Reply
from ..protocol import BODY
from .connection import Handlers, caller_of
from .entries import BILLION

_CHANGES_SOMETHING = p.FATTR_MODE | p.FATTR_UID | p.FATTR_GID | p.FATTR_SIZE | p.FATTR_ATIME | p.FATTR_MTIME


def _sized(value: bytes, request: memoryview) -> Reply:
    (room,) = p.GETXATTR_IN.unpack_from(request, BODY)
    return p.GETXATTR_OUT.pack(len(value)) if room == 0 else value if len(value) <= room else errno.ERANGE


class AttributeHandlers(Handlers):
    def setattr(self, node: int, request: memoryview) -> Reply:
        valid, _, size, atime, mtime, atime_ns, mtime_ns, mode, uid, gid = p.SETATTR_IN.unpack_from(
            request, BODY
        )
        inode = self._vfs.changes.attributes.change(
            node,
            mode if valid & p.FATTR_MODE else None,
            uid if valid & p.FATTR_UID else None,
            gid if valid & p.FATTR_GID else None,
            size if valid & p.FATTR_SIZE else None,
            NOW
            if valid & p.FATTR_ATIME_NOW
            else atime * BILLION + atime_ns
            if valid & p.FATTR_ATIME
            else None,
            NOW
            if valid & p.FATTR_MTIME_NOW
            else mtime * BILLION + mtime_ns
            if valid & p.FATTR_MTIME
            else None,
            # An empty request is how the kernel asks for this ahead of fallocate, or for chown(-1, -1).
            drop_setuid=bool(valid & p.FATTR_KILL_SUIDGID or not valid & _CHANGES_SOMETHING),
        )
        if valid & p.FATTR_MTIME and not valid & p.FATTR_MTIME_NOW:
            self._vfs.writers.note_time_set(node)
        return self._connection.attributes(node, inode)

    def setxattr(self, node: int, request: memoryview) -> Reply:
        layout = p.SETXATTR_IN if self._connection.offered & p.FUSE_SETXATTR_EXT else p.COMPAT_SETXATTR_IN
        _, flags, *extra = layout.unpack_from(request, BODY)
        name, _, value = request[BODY + layout.size :].tobytes().partition(b"\0")
        if self._is_unguarded(name):
            return errno.EOPNOTSUPP
        if extra:
            drop_setgid = bool(extra[0] & p.FUSE_SETXATTR_ACL_KILL_SGID)
        else:
            drop_setgid = name == acl.ACCESS and self._may_not_keep_setgid(node, request)
        self._vfs.changes.extended.set(node, name, value, flags, drop_setgid=drop_setgid)
        return b""

    def getxattr(self, node: int, request: memoryview) -> Reply:
        name = request[BODY + p.GETXATTR_IN.size : -1].tobytes()
        value = (
            self._connection.counters()
            if node == ROOT and name == COUNTERS
            else self._nodes.xattr(node, name)
        )
        return errno.ENODATA if value is None else _sized(value, request)

    def listxattr(self, node: int, request: memoryview) -> Reply:
        names = self._nodes.xattr_names(node, caller_of(request))
        return _sized(b"".join([name + b"\0" for name in names]), request)

    def removexattr(self, node: int, request: memoryview) -> Reply:
        name = request[BODY:-1].tobytes()
        if self._is_unguarded(name):
            return errno.EOPNOTSUPP
        self._vfs.changes.extended.remove(node, name)
        return b""

    def _is_unguarded(self, name: bytes) -> bool:
        """A kernel that knows no access lists here neither enforces one, nor checks who changes it."""
        return name.startswith(b"system.") and not self._connection.offered & p.FUSE_POSIX_ACL

    def _may_not_keep_setgid(self, node: int, request: memoryview) -> bool:
        """From Linux 5.13 on, the kernel tells us."""
        uid, gid, thread = p.IN_HEADER.unpack_from(request)[4:]
        inode = self._vfs.owner.shown(self._vfs.inode(node))
        return bool(inode.mode & S_ISGID and uid) and inode.gid not in (gid, *supplementary_groups(thread))
