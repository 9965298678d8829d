"""One method for each of libfuse's calls: it asks the vfs, and says what to reply."""

import ctypes
import errno
import os
import threading
from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext
from stat import S_IFDIR, S_IFLNK, S_IFREG
from typing import Any

from ..errors import StoreError
from ..index.rows import MAX_NAME, ROOT, Inode
from ..store.own_xattrs import COUNTERS
from ..vfs.attributes import NOW
from ..vfs.base import Caller, read_only, refusal
from ..vfs.filesystem import BLOCK_SIZE, Vfs, shown_block_size, shown_size
from ..vfs.nodes import Nodes
from ..vfs.snapshot_folder import FOLDER, NAME
from ..vfs.writers import READER
from . import libfuse
from . import protocol as p
from .lookout import Lookout

Answer = tuple[Any, ...]  # one of libfuse's replies, and what it takes after the request

_BILLION = 10**9
_FOREVER = 1e9  # every change comes through the kernel, which keeps its own caches right
_LASTING = type(libfuse.Entry().timeouts)(*[_FOREVER] * len(libfuse.Entry().timeouts))
_DONE = libfuse.reply_err, 0
_NO_ENTRY = libfuse.reply_entry, libfuse.Entry(timeouts=_LASTING)
_NO_VALUE = libfuse.reply_err, errno.ENODATA


def _caller(request: int) -> Caller:
    context = libfuse.context_of(request)[0]
    return Caller(context.uid, context.gid)


def _live(node: int) -> int:
    if node >= FOLDER:
        raise read_only()
    return node


def _time(time: Any, is_given: int, is_now: int) -> int | None:
    return NOW if is_now else time.tv_sec * _BILLION + time.tv_nsec if is_given else None


def _data(data: bytes) -> Answer:
    return libfuse.reply_buf, data, len(data)


def _sized(value: bytes, room: int) -> Answer:
    if len(value) > room > 0:
        raise refusal(errno.ERANGE)
    return _data(value) if room else (libfuse.reply_xattr, len(value))


class Handlers:
    """Each takes the request, and the arguments that `libfuse.CALLS` lists."""

    def __init__(self, vfs: Vfs, drop_cached: Callable[[int], None], counters: Callable[[], bytes]) -> None:
        self.lookout = Lookout()
        self._vfs = vfs
        self._drop_cached = drop_cached
        self._counters = counters
        self._nodes = Nodes(vfs)
        self._nodes.folder.on_change = self._snapshots_changed
        self._open_in_snapshots: Counter[int] = Counter()
        self._mutex = threading.Lock()

    def lookup(self, request: int, directory: int, name: bytes) -> Answer:
        found = self._nodes.lookup(directory, name)
        if directory != FOLDER and (directory != ROOT or name != NAME):
            return (libfuse.reply_entry, self._entry(*found)) if found else _NO_ENTRY
        if not found:  # snapshots come and go without the kernel, so it must ask for their names each time
            raise refusal(errno.ENOENT)
        return libfuse.reply_entry, libfuse.Entry(found[0], 0, self._stat(*found))

    def forget(self, request: int, node: int, count: int) -> Answer:
        self._nodes.let_go(node, count)
        return (libfuse.reply_none,)

    def getattr(self, request: int, node: int) -> Answer:
        return libfuse.reply_attr, self._stat(node, self._nodes.inode(node)), _FOREVER

    def setattr(self, request: int, node: int, values: Any, valid: int) -> Answer:
        new = values[0]
        inode = self._vfs.changes.attributes.change(
            _live(node),
            new.st_mode if valid & p.FATTR_MODE else None,
            new.st_uid if valid & p.FATTR_UID else None,
            new.st_gid if valid & p.FATTR_GID else None,
            new.st_size if valid & p.FATTR_SIZE else None,
            _time(new.st_atimespec, valid & p.FATTR_ATIME, valid & p.FATTR_ATIME_NOW),
            _time(new.st_mtimespec, valid & p.FATTR_MTIME, valid & p.FATTR_MTIME_NOW),
        )
        if valid & p.FATTR_MTIME and not valid & p.FATTR_MTIME_NOW:
            self._vfs.writers.note_time_set(node)
        return libfuse.reply_attr, self._stat(node, inode), _FOREVER

    def readlink(self, request: int, node: int) -> Answer:
        return _data(self._nodes.inode(node).target)

    def mknod(self, request: int, directory: int, name: bytes, mode: int, device: int) -> Answer:
        return libfuse.reply_entry, self._make(request, directory, name, mode, device & 0xFFFFFFFF)

    def mkdir(self, request: int, directory: int, name: bytes, mode: int) -> Answer:
        return libfuse.reply_entry, self._make(request, directory, name, S_IFDIR | mode)

    def symlink(self, request: int, target: bytes, directory: int, name: bytes) -> Answer:
        return libfuse.reply_entry, self._make(request, directory, name, S_IFLNK, target=target)

    def create(self, request: int, directory: int, name: bytes, mode: int, file: Any) -> Answer:
        entry = self._make(request, directory, name, S_IFREG | mode)
        return libfuse.reply_create, entry, self._opened(entry.node, file[0])

    def unlink(self, request: int, directory: int, name: bytes) -> Answer:
        self._vfs.changes.namespace.remove(_live(directory), name, is_directory=False)
        return _DONE

    def rmdir(self, request: int, directory: int, name: bytes) -> Answer:
        self._nodes.require_changeable(directory, name)
        self._vfs.changes.namespace.remove(directory, name, is_directory=True)
        return _DONE

    def rename(self, request: int, directory: int, name: bytes, target: int, new_name: bytes) -> Answer:
        self._nodes.require_changeable(directory, name)
        self._nodes.require_changeable(target, new_name)
        self._vfs.changes.namespace.rename(directory, name, target, new_name)
        return _DONE

    def link(self, request: int, node: int, directory: int, name: bytes) -> Answer:
        inode = self._nodes.link(node, _live(directory), name)
        self._vfs.hold(node)
        return libfuse.reply_entry, self._entry(node, inode)

    def open(self, request: int, node: int, file: Any) -> Answer:
        if node >= FOLDER:
            self._nodes.require_openable(node, file[0].flags)
            with self._mutex:
                self._open_in_snapshots[node] += 1
        return libfuse.reply_open, self._opened(node, file[0])

    def read(self, request: int, node: int, size: int, offset: int) -> Answer:
        return _data(bytes(self._nodes.read(node, offset, size)))

    def write(self, request: int, node: int, data: int | bytes, size: int, offset: int, file: Any) -> Answer:
        touch = self._vfs.writers.moves_time(node, is_mapped=bool(file[0].writepage))
        self._vfs.changes.writing.write(node, offset, ctypes.string_at(data, size), touch=touch)
        return libfuse.reply_write, size

    def fallocate(self, request: int, node: int, mode: int, offset: int, length: int) -> Answer:
        # Before Linux 6.1, the kernel leaves this to us.
        self._vfs.changes.attributes.drop_privileges(node, _caller(request).uid != 0)
        self._vfs.changes.writing.allocate(node, mode, offset, length)
        return _DONE

    def flush(self, request: int, node: int, file: Any) -> Answer:
        self._vfs.flush(node, file[0].fh)
        return _DONE

    def release(self, request: int, node: int, file: Any) -> Answer:
        if node >= FOLDER:
            with self._mutex:
                if left := self._open_in_snapshots.pop(node) - 1:
                    self._open_in_snapshots[node] = left
        elif (handle := file[0].fh) != READER:
            self._vfs.writers.close(node, handle)
        return _DONE

    def fsync(self, request: int, node: int, data_only: int, file: Any) -> Answer:
        self._vfs.sync(node, file[0].fh)
        return _DONE

    def fsyncdir(self, request: int, node: int, data_only: int) -> Answer:
        self._vfs.commit() if data_only else self._vfs.sync(node)
        return _DONE

    def readdir(self, request: int, node: int, room: int, after: int) -> Answer:
        return self._vfs.view(self._list, request, node, room, after)

    def statfs(self, request: int) -> Answer:
        blocks, free, files, free_files = self._vfs.usage()
        return libfuse.reply_statfs, libfuse.Statvfs(
            f_bsize=BLOCK_SIZE, f_frsize=BLOCK_SIZE, f_blocks=blocks, f_bfree=free, f_bavail=free,
            f_files=files, f_ffree=free_files, f_favail=free_files, f_namemax=MAX_NAME,
        )  # fmt: skip

    def setxattr(
        self, request: int, node: int, name: bytes, value: int | bytes, size: int, flags: int
    ) -> Answer:
        number = _live(node)
        if name.startswith(b"system."):  # the kernel would not enforce an access list here
            return libfuse.reply_err, errno.EOPNOTSUPP
        self._vfs.changes.extended.set(number, name, ctypes.string_at(value, size), flags)
        return _DONE

    def getxattr(self, request: int, node: int, name: bytes, room: int) -> Answer:
        value = self._counters() if node == ROOT and name == COUNTERS else self._nodes.xattr(node, name)
        return _NO_VALUE if value is None else _sized(value, room)

    def listxattr(self, request: int, node: int, room: int) -> Answer:
        names = self._nodes.xattr_names(node, _caller(request))
        return _sized(b"".join([name + b"\0" for name in names if not name.startswith(b"system.")]), room)

    def removexattr(self, request: int, node: int, name: bytes) -> Answer:
        number, vfs = _live(node), self._vfs
        # Older kernels do not check who removes an access list here.
        if name.startswith(b"system.") and _caller(request).uid not in (
            0,
            vfs.owner.shown(vfs.inode(number)).uid,
        ):
            raise refusal(errno.EPERM)
        vfs.changes.extended.remove(number, name)
        return _DONE

    def _stat(self, node: int, inode: Inode) -> Any:
        if node > libfuse.MAX_NODE:
            raise refusal(errno.EOVERFLOW)
        mode, uid, gid, links, _, atime, mtime, ctime, held = self._vfs.owner.shown(inode)[:9]
        return libfuse.Stat(
            st_ino=node, st_mode=mode, st_nlink=links, st_uid=uid, st_gid=gid, st_rdev=inode.device,
            st_size=shown_size(inode), st_blocks=(held + 511) >> 9, st_blksize=shown_block_size(inode),
            st_atimespec=divmod(atime, _BILLION), st_mtimespec=divmod(mtime, _BILLION),
            st_ctimespec=divmod(ctime, _BILLION),
        )  # fmt: skip

    def _entry(self, node: int, inode: Inode) -> libfuse.Entry:
        return libfuse.Entry(node, 0, self._stat(node, inode), _LASTING)

    def _make(
        self, request: int, directory: int, name: bytes, mode: int, device: int = 0, target: bytes = b""
    ) -> libfuse.Entry:
        create, caller = self._vfs.changes.namespace.create, _caller(request)
        return self._entry(
            *create(_live(directory), name, mode, caller, device=device, target=target, hold=True)
        )

    def _opened(self, node: int, file: Any) -> Any:
        file.fh = READER if file.flags & os.O_ACCMODE == os.O_RDONLY else self._vfs.writers.open(node)
        file.keep_cache = True
        return file

    def _list(self, request: int, node: int, room: int, after: int) -> Answer:
        buffer, stat, used = ctypes.create_string_buffer(room), libfuse.Stat(), 0

        def add(offset: int, name: bytes, number: int, mode: int) -> bool:
            nonlocal used
            stat.st_ino, stat.st_mode = number, mode
            size: int = libfuse.add_direntry(
                request, ctypes.addressof(buffer) + used, room - used, name, stat, offset
            )
            fits = size <= room - used
            used += size * fits
            return fits

        if after < 2:
            if (parent := self._nodes.parent(node)) is None:
                raise refusal(errno.ENOENT)
            for dots in ((1, b".", node), (2, b"..", parent))[after:]:
                add(*dots, S_IFDIR)
        entries, child = self._nodes.listing(node, after)
        for offset, name, number in entries:
            try:
                mode = child(node, number).mode
            except StoreError:
                mode = 0  # its neighbours still show
            if not add(offset, name, number, mode):
                break
        return libfuse.reply_buf, buffer, used

    def _snapshots_changed(self, stale: range) -> None:
        """Closed files keep their pages, as they cannot be opened again."""
        with self._mutex:
            still_open = [node for node in self._open_in_snapshots if node in stale]
        with self.lookout.watching() if still_open else nullcontext():
            for node in FOLDER, *stale[:1], *still_open:
                self._drop_cached(node)
