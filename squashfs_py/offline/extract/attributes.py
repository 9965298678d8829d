"""Giving an extracted file its owner, extended attributes, mode and times."""

import os
import stat
from collections.abc import Callable
from contextlib import suppress

from ...index.rows import Inode
from ...store.format.policy_ids import EXPLICIT
from ...store.linux_xattrs import stored_names
from ...store.own_xattrs import kept_xattrs

_SET_ID = stat.S_ISUID | stat.S_ISGID
_OF_ONE_FILESYSTEM = (b"system.nfs4", b"system.ntfs", b"system.cifs", b"btrfs.", b"bcachefs.", b"lustre.")


class AttributeRestorer:
    """Each kind of failure is reported once, since a disk that refuses one file will refuse them all.

    The order matters: a change of owner drops set-id bits and capabilities, and a mode may shut us out.
    """

    def __init__(self, complain: Callable[[bytes, str], None]) -> None:
        self._complain = complain
        self._is_root = os.geteuid() == 0
        self._reported: set[tuple[str, int | None]] = set()

    def to_descriptor(self, descriptor: int, path: bytes, inode: Inode) -> None:
        try:
            if self._is_root:
                os.chown(descriptor, inode.uid, inode.gid)
        except OSError as error:
            self._report(path, "the owner", error)
        if inode.xattrs or inode.policy & EXPLICIT:
            self._set_xattrs(descriptor, path, inode)
        try:
            mode = _safe_mode(inode, os.stat(descriptor)) if inode.mode & _SET_ID else inode.mode & 0o7777
            os.chmod(descriptor, mode)
            os.utime(descriptor, ns=(inode.atime, inode.mtime))
        except OSError as error:
            self._report(path, "the mode or times", error)

    def to_name(self, directory: int, name: bytes, path: bytes, inode: Inode) -> None:
        """For links and special files, which cannot be opened. No link is followed."""
        try:
            if self._is_root:
                os.chown(name, inode.uid, inode.gid, dir_fd=directory, follow_symlinks=False)
        except OSError as error:
            self._report(path, "the owner", error)
        if inode.xattrs:
            self._set_xattrs(b"/proc/self/fd/%d/%s" % (directory, name), path, inode)
        try:
            os.utime(name, ns=(inode.atime, inode.mtime), dir_fd=directory, follow_symlinks=False)
            found = os.lstat(name, dir_fd=directory)
            if not stat.S_ISLNK(found.st_mode):
                os.chmod(name, _safe_mode(inode, found), dir_fd=directory)
        except OSError as error:
            self._report(path, "the mode or times", error)

    def _set_xattrs(self, target: int | bytes, path: bytes, inode: Inode) -> None:
        kept = kept_xattrs(inode)
        # An access list, in `system.`, may take away our right to set those in `user.`.
        for name, stored in sorted(stored_names(inode.mode, kept).items(), reverse=True):
            if name != stored and stored.startswith(_OF_ONE_FILESYSTEM):
                with suppress(OSError):
                    os.setxattr(target, stored, kept[stored], follow_symlinks=isinstance(target, int))
                    continue
            try:
                os.setxattr(target, name, kept[stored], follow_symlinks=isinstance(target, int))
            except OSError as error:
                self._report(path, f"{os.fsdecode(name.partition(b'.')[0])}.* attributes", error)

    def _report(self, path: bytes, what: str, error: OSError) -> None:
        if (what, error.errno) not in self._reported:
            self._reported.add((what, error.errno))
            self._complain(path, f"cannot set {what}: {error.strerror}; further such files are not named")


def _safe_mode(inode: Inode, found: os.stat_result) -> int:
    """As with `cp -p`: a program must not gain the rights of whoever extracts it."""
    mode = stat.S_IMODE(inode.mode)
    if stat.S_ISDIR(inode.mode):
        return mode
    if found.st_uid != inode.uid:
        mode &= ~stat.S_ISUID
    return mode if found.st_gid == inode.gid else mode & ~stat.S_ISGID
