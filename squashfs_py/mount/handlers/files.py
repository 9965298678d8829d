"""Requests that open, read, write and close files."""

import errno
import os
from functools import partial
from stat import S_IFREG

from ...vfs.snapshot_folder import FOLDER
from ...vfs.writers import READER
from .. import protocol as p
from ..helpers import OTHER, SYNCING, Later, Reply
from ..protocol import BODY
from .connection import Handlers, caller_of

_DIRECT = 1  # a file handle is the vfs's, doubled, plus this if its writes go around the page cache
OPENED_READER = p.OPEN_OUT.pack(READER, p.FOPEN_KEEP_CACHE | p.FOPEN_NOFLUSH)
_OPENED_DIRECT_READER = p.OPEN_OUT.pack(READER, p.FOPEN_DIRECT_IO | p.FOPEN_NOFLUSH)


class FileHandlers(Handlers):
    def create(self, node: int, request: memoryview) -> Reply:
        return self._create(node, request[BODY + p.CREATE_IN.size : -1].tobytes(), request)

    def tmpfile(self, node: int, request: memoryview) -> Reply:
        return self._create(node, None, request)

    def open(self, node: int, request: memoryview) -> Reply:
        if not self._vfs.writable and self._connection.offered & p.FUSE_NO_OPEN_SUPPORT:
            return errno.ENOSYS  # the kernel then opens without asking
        flags, open_flags = p.OPEN_IN.unpack_from(request, BODY)
        if node >= FOLDER:
            self._nodes.require_openable(node, flags)
        elif flags & os.O_TRUNC:
            drop_setuid = bool(open_flags & p.FUSE_OPEN_KILL_SUIDGID)
            self._vfs.changes.attributes.change(node, size=0, drop_setuid=drop_setuid)
            self._connection.forget_attributes(node)
        return self._opened(node, flags, bool(flags & os.O_TRUNC))

    def read(self, node: int, request: memoryview) -> Reply:
        return self._nodes.read_pieces(node, *p.READ_IN.unpack_from(request, BODY))

    def write(self, node: int, request: memoryview) -> Reply:
        handle, offset, size, flags, file_flags = p.WRITE_IN.unpack_from(request, BODY)
        changes = self._vfs.changes
        touch = self._vfs.writers.moves_time(node, is_mapped=bool(flags & p.FUSE_WRITE_CACHE))
        if changes.attributes.drop_privileges(node, bool(flags & p.FUSE_WRITE_KILL_SUIDGID)):
            self._connection.forget_attributes(node)
        changes.writing.write(node, offset, request[BODY + p.WRITE_IN.size :].tobytes(), touch=touch)
        if handle & _DIRECT and file_flags & os.O_DSYNC:  # for other handles the kernel sends FSYNC
            return Later(SYNCING, partial(self._sync, node, handle, p.WRITE_OUT.pack(size)))
        return p.WRITE_OUT.pack(size)

    def flush(self, node: int, request: memoryview) -> Reply:
        self._vfs.flush(node, p.FLUSH_IN.unpack_from(request, BODY)[0] >> 1)
        return b"" if self._vfs.writable else errno.ENOSYS

    def release(self, node: int, request: memoryview) -> Reply:
        (handle,) = p.RELEASE_IN.unpack_from(request, BODY)
        self._pages.closed(node, wrote_around=bool(handle & _DIRECT))
        if handle != READER:
            self._vfs.writers.close(node, handle >> 1)
        return b""

    def fsync(self, node: int, request: memoryview) -> Reply:
        return self._sync(node, p.FSYNC_IN.unpack_from(request, BODY)[0], b"")

    def fsyncdir(self, node: int, request: memoryview) -> Reply:
        if not p.FSYNC_IN.unpack_from(request, BODY)[1] & p.FUSE_FSYNC_FDATASYNC:
            return self.fsync(node, request)
        self._vfs.commit()
        return b""

    def fallocate(self, node: int, request: memoryview) -> Reply:
        offset, length, mode = p.FALLOCATE_IN.unpack_from(request, BODY)
        changes = self._vfs.changes
        if (
            self._connection.minor_version < p.FALLOCATE_DROPS_PRIVILEGES
            and changes.attributes.drop_privileges(node, caller_of(request).uid != 0)
        ):
            self._connection.forget_attributes(node)
        changes.writing.allocate(node, mode, offset, length)
        return b""

    def lseek(self, node: int, request: memoryview) -> Reply:
        offset, whence = p.LSEEK_IN.unpack_from(request, BODY)

        def seek() -> Reply:
            return p.LSEEK_OUT.pack(self._nodes.seek(node, offset, whence))

        if node in self._vfs.writers and (inode := self._vfs.inode(node)).held < inode.size:
            return self._pages.dropping(
                [node], lambda: Later(OTHER, seek)
            )  # a mapping may have filled a hole
        return seek()

    def copy_file_range(self, node: int, request: memoryview) -> Reply:
        return p.WRITE_OUT.pack(self._nodes.copy(node, *p.COPY_FILE_RANGE_IN.unpack_from(request, BODY)))

    def _sync(self, node: int, handle: int, reply: bytes) -> Reply:
        self._vfs.sync(node, handle >> 1)
        return reply

    def _create(self, directory: int, name: bytes | None, request: memoryview) -> bytes:
        flags, mode, umask, _ = p.CREATE_IN.unpack_from(request, BODY)
        number, inode = self._vfs.changes.namespace.create(
            directory, name, S_IFREG | mode, caller_of(request), umask, hold=True
        )
        # The kernel insists on one link, and takes it away itself for a file without a name.
        return self._entry(number, inode if name else inode._replace(links=1)) + self._opened(
            number, flags, True
        )

    def _opened(self, number: int, flags: int, is_empty: bool) -> bytes:
        is_direct = self._pages.opened(number, flags, is_empty=is_empty)
        if flags & os.O_ACCMODE == os.O_RDONLY:
            return _OPENED_DIRECT_READER if is_direct else OPENED_READER
        handle = self._vfs.writers.open(number) << 1 | is_direct
        return p.OPEN_OUT.pack(handle, p.FOPEN_DIRECT_IO if is_direct else p.FOPEN_KEEP_CACHE)
