"""One method for each FUSE request: it unpacks, calls the vfs, and packs."""

import errno
import os
import struct
from collections.abc import Callable
from functools import partial
from stat import S_IFDIR, S_IFLNK, S_IFMT, S_IFREG, S_ISGID

from ..errors import StoreError
from ..index.rows import MAX_NAME, ROOT, Inode
from ..store.own_xattrs import COUNTERS
from ..vfs import acl
from ..vfs.attributes import NOW
from ..vfs.base import Caller, refusal
from ..vfs.filesystem import BLOCK_SIZE, Vfs, shown_size
from ..vfs.nodes import Nodes
from ..vfs.owner import AS_STORED
from ..vfs.snapshot_folder import FOLDER, NAME
from ..vfs.writers import READER
from . import protocol as p
from .groups import supplementary_groups
from .helpers import OTHER, SYNCING, Helpers, Later, Reply
from .page_cache import PageCache
from .protocol import BODY

MAX_WRITE = 1 << 20

# Every change comes through the kernel, which keeps its own caches right. So they never need to expire.
_FOREVER = 10**9
_BILLION = 10**9
_IO_SIZE = 128 << 10
_WANTED = (
    p.FUSE_ASYNC_READ | p.FUSE_ATOMIC_O_TRUNC | p.FUSE_BIG_WRITES | p.FUSE_DONT_MASK | p.FUSE_DO_READDIRPLUS
    | p.FUSE_ASYNC_DIO | p.FUSE_PARALLEL_DIROPS | p.FUSE_POSIX_ACL | p.FUSE_MAX_PAGES | p.FUSE_CACHE_SYMLINKS
    | p.FUSE_HANDLE_KILLPRIV_V2 | p.FUSE_SETXATTR_EXT | p.FUSE_INIT_EXT
)  # fmt: skip
_CHANGES_SOMETHING = p.FATTR_MODE | p.FATTR_UID | p.FATTR_GID | p.FATTR_SIZE | p.FATTR_ATIME | p.FATTR_MTIME
_DIRECT = 1  # a file handle is the vfs's, doubled, plus this if its writes go around the page cache
_OPENED_READER = p.OPEN_OUT.pack(READER, p.FOPEN_KEEP_CACHE | p.FOPEN_NOFLUSH)
_OPENED_DIRECT_READER = p.OPEN_OUT.pack(READER, p.FOPEN_DIRECT_IO | p.FOPEN_NOFLUSH)
_NO_ENTRY = p.ENTRY_OUT.pack(0, 0, _FOREVER, *[0] * 19)
_UNKNOWN_ENTRY = bytes(p.ENTRY_OUT.size)
_PADDING = [bytes(-length % 8) for length in range(8)]


def _entry(number: int, inode: Inode) -> bytes:
    mode, uid, gid, links, _, atime, mtime, ctime, held = inode[:9]
    return p.ENTRY_OUT.pack(
        number, 0, _FOREVER, _FOREVER, 0, 0,
        number, shown_size(inode), (held + 511) >> 9, atime // _BILLION, mtime // _BILLION, ctime // _BILLION,
        atime % _BILLION, mtime % _BILLION, ctime % _BILLION, mode, links, uid, gid, inode.device, _IO_SIZE, 0,
    )  # fmt: skip


def _fleeting(entry: bytes) -> bytes:
    """Snapshots come and go without the kernel, so it must ask for their names each time.

    Telling it instead would take the lock of the directory, whose holder may be waiting for us.
    """
    node, generation, _, *rest = p.ENTRY_OUT.unpack(entry)
    return p.ENTRY_OUT.pack(node, generation, 0, *rest)


def _caller(request: memoryview) -> Caller:
    return Caller(*p.IN_HEADER.unpack_from(request)[4:6])


def _two_names(request: memoryview, start: int) -> list[bytes]:
    return request[start:].tobytes().split(b"\0")


def _sized(value: bytes, request: memoryview) -> Reply:
    (room,) = p.GETXATTR_IN.unpack_from(request, BODY)
    return p.GETXATTR_OUT.pack(len(value)) if room == 0 else value if len(value) <= room else errno.ERANGE


class Handlers:
    """Each takes the node that a request is about, and the whole request."""

    def __init__(
        self, vfs: Vfs, helpers: Helpers, notify: Callable[[int, bytes], None], counters: Callable[[], bytes]
    ) -> None:
        self._vfs = vfs
        self._notify = notify
        self._counters = counters
        self._nodes = Nodes(vfs)
        self._pages = PageCache(vfs, self._nodes, helpers, notify)
        self._nodes.folder.on_change = self._pages.snapshots_changed
        self._helpers = helpers
        self._offered = 0
        self._minor_version = 0
        shown = vfs.owner.shown
        self._entry: Callable[[int, Inode], bytes] = (
            _entry if vfs.owner == AS_STORED else lambda number, inode: _entry(number, shown(inode))
        )
        self._time_was_set: set[int] = set()  # files that are open for writing

    def init(self, node: int, request: memoryview) -> Reply:
        major, minor, readahead, self._offered = p.INIT_IN.unpack_from(request, BODY)
        if (major, minor) < (p.KERNEL_VERSION, p.OLDEST_MINOR_VERSION):
            return errno.EPROTO
        self._minor_version = minor
        version = p.KERNEL_VERSION, min(minor, p.KERNEL_MINOR_VERSION)
        pages = max(1, MAX_WRITE // os.sysconf("SC_PAGE_SIZE"))
        flags = self._offered & _WANTED
        if not flags & p.FUSE_HANDLE_KILLPRIV_V2:
            # With it, nobody would clear the setuid bit of what O_TRUNC empties.
            flags &= ~p.FUSE_ATOMIC_O_TRUNC
        reply = bytearray(p.INIT_OUT.pack(*version, readahead, flags, 64, 48, MAX_WRITE, 1, pages))
        if flags & p.FUSE_INIT_EXT:  # a handle that goes around the page cache can then still be mapped
            struct.pack_into("=I", reply, p.FLAGS2_OFFSET, p.FLAGS2_DIRECT_IO_ALLOW_MMAP)
        return bytes(reply)

    def destroy(self, node: int, request: memoryview) -> Reply:
        return b""

    def interrupt(self, node: int, request: memoryview) -> Reply:
        self._helpers.interrupt(*p.INTERRUPT_IN.unpack_from(request, BODY))
        return None

    def lookup(self, node: int, request: memoryview) -> Reply:
        name = request[BODY:-1].tobytes()
        found = self._nodes.lookup(node, name)
        if node == FOLDER or (node == ROOT and name == NAME):
            return _fleeting(self._entry(*found)) if found else errno.ENOENT
        return self._entry(*found) if found else _NO_ENTRY

    def forget(self, node: int, request: memoryview) -> Reply:
        self._pages.forgotten(node)
        self._nodes.let_go(node, *p.FORGET_IN.unpack_from(request, BODY))
        return None

    def batch_forget(self, node: int, request: memoryview) -> Reply:
        for number, count in p.FORGET_ONE.iter_unpack(request[BODY + p.BATCH_FORGET_IN.size :]):
            self._pages.forgotten(number)
            self._nodes.let_go(number, count)
        return None

    def getattr(self, node: int, request: memoryview) -> Reply:
        return self._attributes(node, self._nodes.inode(node))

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
            else atime * _BILLION + atime_ns
            if valid & p.FATTR_ATIME
            else None,
            NOW
            if valid & p.FATTR_MTIME_NOW
            else mtime * _BILLION + mtime_ns
            if valid & p.FATTR_MTIME
            else None,
            # An empty request is how the kernel asks for this ahead of fallocate, or for chown(-1, -1).
            drop_setuid=bool(valid & p.FATTR_KILL_SUIDGID or not valid & _CHANGES_SOMETHING),
        )
        if valid & p.FATTR_MTIME and not valid & p.FATTR_MTIME_NOW and node in self._vfs.writers:
            self._time_was_set.add(node)
        return self._attributes(node, inode)

    def readlink(self, node: int, request: memoryview) -> Reply:
        return self._nodes.inode(node).target

    def symlink(self, node: int, request: memoryview) -> Reply:
        name, target = _two_names(request, BODY)[:2]
        return self._entry(
            *self._vfs.changes.namespace.create(
                node, name, S_IFLNK, _caller(request), target=target, hold=True
            )
        )

    def mknod(self, node: int, request: memoryview) -> Reply:
        mode, device, umask = p.MKNOD_IN.unpack_from(request, BODY)
        name = request[BODY + p.MKNOD_IN.size : -1].tobytes()
        create = self._vfs.changes.namespace.create
        return self._entry(*create(node, name, mode, _caller(request), umask, device=device, hold=True))

    def mkdir(self, node: int, request: memoryview) -> Reply:
        mode, umask = p.MKDIR_IN.unpack_from(request, BODY)
        name = request[BODY + p.MKDIR_IN.size : -1].tobytes()
        return self._entry(
            *self._vfs.changes.namespace.create(
                node, name, S_IFDIR | mode, _caller(request), umask, hold=True
            )
        )

    def create(self, node: int, request: memoryview) -> Reply:
        return self._create(node, request[BODY + p.CREATE_IN.size : -1].tobytes(), request)

    def tmpfile(self, node: int, request: memoryview) -> Reply:
        return self._create(node, None, request)

    def unlink(self, node: int, request: memoryview) -> Reply:
        self._vfs.changes.namespace.remove(node, request[BODY:-1].tobytes(), is_directory=False)
        return b""

    def rmdir(self, node: int, request: memoryview) -> Reply:
        name = request[BODY:-1].tobytes()
        self._nodes.require_changeable(node, name)
        self._vfs.changes.namespace.remove(node, name, is_directory=True)
        return b""

    def rename(self, node: int, request: memoryview) -> Reply:
        name, new_name = _two_names(request, BODY + p.RENAME_IN.size)[:2]
        return self._rename(node, name, p.RENAME_IN.unpack_from(request, BODY)[0], new_name, 0, request)

    def rename2(self, node: int, request: memoryview) -> Reply:
        new_directory, flags = p.RENAME2_IN.unpack_from(request, BODY)
        name, new_name = _two_names(request, BODY + p.RENAME2_IN.size)[:2]
        return self._rename(node, name, new_directory, new_name, flags, request)

    def link(self, node: int, request: memoryview) -> Reply:
        (number,) = p.LINK_IN.unpack_from(request, BODY)
        name = request[BODY + p.LINK_IN.size : -1].tobytes()
        inode = self._nodes.link(number, node, name)
        self._vfs.hold(number)
        return self._entry(number, inode)

    def open(self, node: int, request: memoryview) -> Reply:
        if not self._vfs.writable and self._offered & p.FUSE_NO_OPEN_SUPPORT:
            return errno.ENOSYS  # the kernel then opens without asking
        flags, open_flags = p.OPEN_IN.unpack_from(request, BODY)
        if node >= FOLDER:
            self._nodes.require_openable(node, flags)
        elif flags & os.O_TRUNC:
            drop_setuid = bool(open_flags & p.FUSE_OPEN_KILL_SUIDGID)
            self._vfs.changes.attributes.change(node, size=0, drop_setuid=drop_setuid)
            self._forget_attributes(node)
        return self._opened(node, flags, bool(flags & os.O_TRUNC))

    def read(self, node: int, request: memoryview) -> Reply:
        return self._nodes.read(node, *p.READ_IN.unpack_from(request, BODY))

    def write(self, node: int, request: memoryview) -> Reply:
        handle, offset, size, flags, file_flags = p.WRITE_IN.unpack_from(request, BODY)
        changes = self._vfs.changes
        # Mapped pages arrive late. They must not move a time that was set after they were written.
        touch = not (flags & p.FUSE_WRITE_CACHE and node in self._time_was_set)
        if changes.attributes.drop_privileges(node, bool(flags & p.FUSE_WRITE_KILL_SUIDGID)):
            self._forget_attributes(node)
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
            if node not in self._vfs.writers:
                self._time_was_set.discard(node)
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
        if self._minor_version < p.FALLOCATE_DROPS_PRIVILEGES and changes.attributes.drop_privileges(
            node, _caller(request).uid != 0
        ):
            self._forget_attributes(node)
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

    def ioctl(self, node: int, request: memoryview) -> Reply:
        return errno.ENOTTY

    def statfs(self, node: int, request: memoryview) -> Reply:
        blocks, free, files, free_files = self._vfs.usage()
        return p.STATFS_OUT.pack(blocks, free, free, files, free_files, BLOCK_SIZE, MAX_NAME, BLOCK_SIZE)

    def setxattr(self, node: int, request: memoryview) -> Reply:
        layout = p.SETXATTR_IN if self._offered & p.FUSE_SETXATTR_EXT else p.COMPAT_SETXATTR_IN
        _, flags, *extra = layout.unpack_from(request, BODY)
        name, _, value = request[BODY + layout.size :].tobytes().partition(b"\0")
        if name.startswith(b"system.") and not self._offered & p.FUSE_POSIX_ACL:
            return errno.EOPNOTSUPP
        if extra:
            drop_setgid = bool(extra[0] & p.FUSE_SETXATTR_ACL_KILL_SGID)
        else:
            drop_setgid = name == acl.ACCESS and self._may_not_keep_setgid(node, request)
        self._vfs.changes.extended.set(node, name, value, flags, drop_setgid=drop_setgid)
        return b""

    def getxattr(self, node: int, request: memoryview) -> Reply:
        name = request[BODY + p.GETXATTR_IN.size : -1].tobytes()
        value = self._counters() if node == ROOT and name == COUNTERS else self._nodes.xattr(node, name)
        return errno.ENODATA if value is None else _sized(value, request)

    def listxattr(self, node: int, request: memoryview) -> Reply:
        names = self._nodes.xattr_names(node, _caller(request))
        return _sized(b"".join([name + b"\0" for name in names]), request)

    def removexattr(self, node: int, request: memoryview) -> Reply:
        self._vfs.changes.extended.remove(node, request[BODY:-1].tobytes())
        return b""

    def opendir(self, node: int, request: memoryview) -> Reply:
        if self._offered & p.FUSE_NO_OPENDIR_SUPPORT:
            return errno.ENOSYS  # the kernel then opens without asking, and caches what it lists
        return p.OPEN_OUT.pack(0, 0)

    def releasedir(self, node: int, request: memoryview) -> Reply:
        return b""

    def readdir(self, node: int, request: memoryview) -> Reply:
        return self._vfs.view(self._list, node, request, False)

    def readdirplus(self, node: int, request: memoryview) -> Reply:
        return self._vfs.view(self._list, node, request, True)

    def _attributes(self, number: int, inode: Inode) -> bytes:
        return self._entry(number, inode)[-p.ATTR_OUT.size :]  # an entry ends with the same fields

    def _forget_attributes(self, node: int) -> None:
        self._notify(p.FUSE_NOTIFY_INVAL_INODE, p.NOTIFY_INVAL_INODE_OUT.pack(node, -1, 0))

    def _may_not_keep_setgid(self, node: int, request: memoryview) -> bool:
        """From Linux 5.13 on, the kernel tells us."""
        uid, gid, thread = p.IN_HEADER.unpack_from(request)[4:]
        inode = self._vfs.owner.shown(self._vfs.inode(node))
        return bool(inode.mode & S_ISGID and uid) and inode.gid not in (gid, *supplementary_groups(thread))

    def _list(self, node: int, request: memoryview, plus: bool) -> bytes:
        after, room = p.READ_IN.unpack_from(request, BODY)
        holds, (entries, child) = self._vfs.holds, self._nodes.listing(node, after)
        fixed = p.DIRENT.size + (p.ENTRY_OUT.size if plus else 0)
        parts: list[bytes] = []
        shown = []
        if after < 2:
            if (parent := self._nodes.parent(node)) is None:
                raise refusal(errno.ENOENT)
            for offset, name, number in ((1, b".", node), (2, b"..", parent))[after:]:
                dirent = p.DIRENT.pack(number, offset, len(name), S_IFDIR >> 12)
                parts += _UNKNOWN_ENTRY if plus else b"", dirent, name, _PADDING[len(name)]
                room -= fixed + 8
        for offset, name, number in entries:
            room -= fixed + (len(name) + 7 & ~7)
            if room < 0:
                break
            try:
                inode = child(node, number)
            except StoreError:
                entry, kind = _UNKNOWN_ENTRY, 0  # its neighbours still show
            else:
                entry, kind = self._entry(number, inode), S_IFMT(inode.mode) >> 12
                shown.append(number)
                if node == FOLDER:
                    entry = _fleeting(entry)
            dirent = p.DIRENT.pack(number, offset, len(name), kind)
            parts += entry if plus else b"", dirent, name, _PADDING[len(name) & 7]
        for number in (
            shown if plus and node < FOLDER else ()
        ):  # the kernel now knows these, until it says FORGET
            holds[number] = holds.get(number, 0) + 1
        return b"".join(parts)

    def _sync(self, node: int, handle: int, reply: bytes) -> Reply:
        self._vfs.sync(node, handle >> 1)
        return reply

    def _rename(
        self,
        directory: int,
        name: bytes,
        new_directory: int,
        new_name: bytes,
        flags: int,
        request: memoryview,
    ) -> Reply:
        self._nodes.require_changeable(directory, name)
        self._nodes.require_changeable(new_directory, new_name)
        moved = self._vfs.changes.namespace.rename(
            directory, name, new_directory, new_name, flags, _caller(request)
        )
        # The kernel would keep their listings, with the old "..".
        return self._pages.dropping(moved, bytes) if moved else b""

    def _create(self, directory: int, name: bytes | None, request: memoryview) -> bytes:
        flags, mode, umask, _ = p.CREATE_IN.unpack_from(request, BODY)
        number, inode = self._vfs.changes.namespace.create(
            directory, name, S_IFREG | mode, _caller(request), umask, hold=True
        )
        # The kernel insists on one link, and takes it away itself for a file without a name.
        return self._entry(number, inode if name else inode._replace(links=1)) + self._opened(
            number, flags, True
        )

    def _opened(self, number: int, flags: int, is_empty: bool) -> bytes:
        is_direct = self._pages.opened(number, flags, is_empty=is_empty)
        if flags & os.O_ACCMODE == os.O_RDONLY:
            return _OPENED_DIRECT_READER if is_direct else _OPENED_READER
        self._time_was_set.discard(number)
        handle = self._vfs.writers.open(number) << 1 | is_direct
        return p.OPEN_OUT.pack(handle, p.FOPEN_DIRECT_IO if is_direct else p.FOPEN_KEEP_CACHE)
