"""Requests about the mount as a whole."""

import errno
import os
import struct

from ...index.rows import MAX_NAME
from ...vfs.filesystem import BLOCK_SIZE
from .. import protocol as p
from ..attaching import READ_AHEAD
from ..helpers import Reply
from ..protocol import BODY
from .connection import Handlers

MAX_WRITE = 1 << 20

_WANTED = (
    p.FUSE_ASYNC_READ | p.FUSE_ATOMIC_O_TRUNC | p.FUSE_BIG_WRITES | p.FUSE_DONT_MASK | p.FUSE_DO_READDIRPLUS
    | p.FUSE_ASYNC_DIO | p.FUSE_PARALLEL_DIROPS | p.FUSE_POSIX_ACL | p.FUSE_MAX_PAGES | p.FUSE_CACHE_SYMLINKS
    | p.FUSE_HANDLE_KILLPRIV_V2 | p.FUSE_SETXATTR_EXT | p.FUSE_INIT_EXT
)  # fmt: skip


class MountHandlers(Handlers):
    def init(self, node: int, request: memoryview) -> Reply:
        major, minor, _, self._connection.offered = p.INIT_IN.unpack_from(request, BODY)
        if (major, minor) < (p.KERNEL_VERSION, p.OLDEST_MINOR_VERSION):
            return errno.EPROTO
        self._connection.minor_version = minor
        version = p.KERNEL_VERSION, min(minor, p.KERNEL_MINOR_VERSION)
        pages = max(1, MAX_WRITE // os.sysconf("SC_PAGE_SIZE"))
        flags = self._connection.offered & _WANTED
        if not flags & p.FUSE_HANDLE_KILLPRIV_V2:
            # With it, nobody would clear the setuid bit of what O_TRUNC empties.
            flags &= ~p.FUSE_ATOMIC_O_TRUNC
        reply = bytearray(p.INIT_OUT.pack(*version, READ_AHEAD, flags, 64, 48, MAX_WRITE, 1, pages))
        if flags & p.FUSE_INIT_EXT:  # a handle that goes around the page cache can then still be mapped
            struct.pack_into("=I", reply, p.FLAGS2_OFFSET, p.FLAGS2_DIRECT_IO_ALLOW_MMAP)
        return bytes(reply)

    def destroy(self, node: int, request: memoryview) -> Reply:
        return b""

    def interrupt(self, node: int, request: memoryview) -> Reply:
        self._connection.helpers.interrupt(*p.INTERRUPT_IN.unpack_from(request, BODY))
        return None

    def ioctl(self, node: int, request: memoryview) -> Reply:
        return errno.ENOTTY

    def statfs(self, node: int, request: memoryview) -> Reply:
        blocks, free, files, free_files = self._vfs.usage()
        return p.STATFS_OUT.pack(blocks, free, free, files, free_files, BLOCK_SIZE, MAX_NAME, BLOCK_SIZE)
