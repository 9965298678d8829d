"""The portable driver: fusepy on libfuse 2, which speaks in paths. docs/posix.md lists what that costs."""

import ctypes
import errno
import os
import signal
import threading
import time
from collections import Counter
from collections.abc import Callable
from itertools import count
from stat import S_IFDIR, S_IFLNK, S_IFREG
from types import ModuleType
from typing import Any, NamedTuple

from ..errors import StoreError
from ..index.rows import MAX_NAME, ROOT, Inode
from ..store.own_xattrs import COUNTERS
from ..vfs.attributes import NOW
from ..vfs.base import Caller, read_only, refusal
from ..vfs.filesystem import BLOCK_SIZE, Vfs, shown_size
from ..vfs.nodes import Nodes
from ..vfs.snapshot_folder import FOLDER, NAME
from ..vfs.writers import READER
from . import signals
from .counters import counters
from .errors import MountError
from .failures import Failures
from .options import MountOptions

_TEXT = "latin-1"  # keeps every byte of a name
_UTIME_NOW, _UTIME_OMIT = (1 << 30) - 1, (1 << 30) - 2
_NO_ID = -1
_NAME_SECONDS = 1.05  # for which libfuse lets the kernel keep a name, and a tick of its clock
_ENDS_ON = {"read": signals.FATAL, "getxattr": signals.ANY}


def require(options: MountOptions) -> None:
    _load_library()
    if options.nosymfollow:
        raise MountError("libfuse 2 does not know the option nosymfollow; use --driver kernel")


def _load_library() -> ModuleType:
    try:
        import fuse
    except (ImportError, OSError):
        raise MountError(
            "the fusepy driver cannot load libfuse 2; install it (Debian: apt install libfuse2) or use --driver kernel"
        ) from None
    library: ModuleType = fuse
    return library


def serve(
    vfs: Vfs, store: str, point: str, options: MountOptions, failures: Failures, on_ready: Callable[[], None]
) -> None:
    """Mount, and return once unmounted. A signal to stop unmounts."""
    fuse: Any = _load_library()
    operations = _Operations(vfs, fuse, failures, on_ready)

    def utimens(self: Any, path: bytes, times: Any) -> Any:
        # fusepy adds seconds and nanoseconds up, which loses UTIME_NOW and UTIME_OMIT.
        pair = (_time(times.contents.actime), _time(times.contents.modtime)) if times else (NOW, NOW)
        return operations("utimens", path.decode(_TEXT), *pair)

    for number in signal.SIGTERM, signal.SIGHUP:
        signal.signal(number, signal.SIG_DFL)  # libfuse takes over only signals that nobody handles
    # Each hard link is its own inode to the kernel, so it may not cache attributes.
    words = [*options.kernel_options(store), "use_ino", "attr_timeout=0", "hard_remove", "big_writes"]
    words += [f"{name}={number}" for name, number in options.owner._asdict().items() if number is not None]
    if os.listdir(point):
        words.append("nonempty")
    try:
        type("FUSE", (fuse.FUSE,), {"utimens": utimens})(
            operations,
            os.fsencode(point).decode(_TEXT),
            raw_fi=True,
            encoding=_TEXT,
            foreground=True,
            fsname=os.fsencode(next(word for word in words if word.startswith("fsname="))[7:]).decode(_TEXT),
            **{word: True for word in words if not word.startswith("fsname=")},
        )
    except RuntimeError:
        if not operations.started:
            raise MountError(
                f"{point}: libfuse could not mount there; try --driver kernel, which says why"
            ) from None


def _time(time: Any) -> int | None:
    special = {_UTIME_NOW: NOW, _UTIME_OMIT: None}
    return special.get(time.tv_nsec, time.tv_sec * 10**9 + time.tv_nsec)


def _stat(number: int, inode: Inode) -> dict[str, int]:
    return {
        "st_ino": number,
        "st_mode": inode.mode,
        "st_nlink": inode.links,
        "st_uid": inode.uid,
        "st_gid": inode.gid,
        "st_rdev": inode.device,
        "st_size": shown_size(inode),
        "st_blocks": (inode.held + 511) >> 9,
        "st_blksize": 128 << 10,
        "st_atime": inode.atime,
        "st_mtime": inode.mtime,
        "st_ctime": inode.ctime,
    }


class _OpenFile(NamedTuple):
    node: int
    handle: int  # the vfs's
    path: str  # at the time of opening


class _Operations:
    """A directory's handle is its node, and a file's stands for an entry of `_files`."""

    use_ns = True
    flag_nullpath_ok = 1
    flag_utime_omit_ok = 1

    def __init__(self, vfs: Vfs, fuse: Any, failures: Failures, on_ready: Callable[[], None]) -> None:
        self.started = False
        self._vfs = vfs
        self._nodes = Nodes(vfs)
        self._nodes.folder.on_change = self._outwait_names
        self._passed_at: dict[
            int, float
        ] = {}  # when a path last led through `.snapshots`, or a snapshot's top
        self._fuse = fuse
        self._failures = failures
        self._on_ready = on_ready
        self._counts: Counter[str] = Counter()
        self._files: dict[int, _OpenFile] = {}
        self._handles = count(1)
        self._in_snapshots: dict[str, Counter[int]] = {}  # by path: how often each node is open
        self._mutex = threading.Lock()
        self._current = threading.local()
        vfs.patience.is_given_up = self._is_given_up

    def __call__(self, call: str, *arguments: Any) -> Any:
        self._counts[call.upper()] += 1
        self._current.call = call, time.monotonic()
        try:
            return getattr(self, call)(*arguments)
        except Exception as error:
            raise refusal(self._failures.errno_for(error, call)) from None

    def init(self, path: str) -> None:
        self.started = True
        self._on_ready()

    def getattr(self, path: str | None, file: Any = None) -> dict[str, int]:
        node = self._node(path, file)
        if node >= FOLDER and path and path.count("/") <= 2:
            self._passed_at[node] = time.monotonic()
        return _stat(node, self._nodes.inode(node))

    def readlink(self, path: str) -> str:
        return self._nodes.inode(self._node(path)).target.decode(_TEXT)

    def mknod(self, path: str, mode: int, device: int) -> None:
        self._vfs.changes.namespace.create(
            *self._split(path), mode, self._caller(), device=device & 0xFFFFFFFF
        )

    def mkdir(self, path: str, mode: int) -> None:
        self._vfs.changes.namespace.create(*self._split(path), S_IFDIR | mode, self._caller())

    def symlink(self, path: str, target: str) -> None:
        self._vfs.changes.namespace.create(
            *self._split(path), S_IFLNK, self._caller(), target=target.encode(_TEXT)
        )

    def create(self, path: str, mode: int, file: Any) -> None:
        number, _ = self._vfs.changes.namespace.create(*self._split(path), S_IFREG | mode, self._caller())
        self._open(number, path, file)

    def unlink(self, path: str) -> None:
        self._vfs.changes.namespace.remove(*self._split(path), is_directory=False)

    def rmdir(self, path: str) -> None:
        self._vfs.changes.namespace.remove(*self._split(path), is_directory=True)

    def rename(self, path: str, new_path: str) -> None:
        self._vfs.changes.namespace.rename(*self._split(path), *self._split(new_path))

    def link(self, new_path: str, path: str) -> None:
        self._nodes.link(self._node(path), *self._split(new_path))

    def chmod(self, path: str, mode: int) -> None:
        self._vfs.changes.attributes.change(self._number(path), mode)

    def chown(self, path: str, uid: int, gid: int) -> None:
        owner = (None if uid == _NO_ID else uid), (None if gid == _NO_ID else gid)
        self._vfs.changes.attributes.change(self._number(path), None, *owner)

    def truncate(self, path: str | None, size: int, file: Any = None) -> None:
        self._vfs.changes.attributes.change(self._number(path, file), size=size)

    def utimens(self, path: str, atime: int | None, mtime: int | None) -> None:
        self._vfs.changes.attributes.change(self._number(path), atime=atime, mtime=mtime)

    def open(self, path: str, file: Any) -> None:
        node = self._node(path)
        if node >= FOLDER:
            self._nodes.require_openable(node, file.flags)
            with self._mutex:
                self._in_snapshots.setdefault(path, Counter())[node] += 1
            file.direct_io = self._shares_pages(path)
        self._open(node, path, file)

    def read(self, path: str | None, size: int, offset: int, file: Any) -> bytes:
        node, _, opened_as = self._files[file.fh]
        if node >= FOLDER and not file.lock_owner and self._shares_pages(opened_as):
            raise refusal(errno.ESTALE)  # a read without an owner is for the page cache
        return bytes(self._nodes.read(node, offset, size))

    def write(self, path: str | None, data: bytes, offset: int, file: Any) -> int:
        # The kernel's idea of the end is stale after a write through another link.
        appends = file.flags & os.O_APPEND and not file.writepage
        self._vfs.changes.writing.write(self._files[file.fh].node, None if appends else offset, data)
        return len(data)

    def flush(self, path: str | None, file: Any) -> None:
        self._vfs.flush(*self._files[file.fh][:2])

    def release(self, path: str | None, file: Any) -> None:
        node, handle, opened_as = self._files.pop(file.fh)
        if handle != READER:
            self._vfs.writers.close(node, handle)
        if node >= FOLDER:
            with self._mutex:
                if left := self._in_snapshots[opened_as] - Counter([node]):
                    self._in_snapshots[opened_as] = left
                else:
                    del self._in_snapshots[opened_as]
        self._vfs.let_go(node)

    def fsync(self, path: str | None, data_only: int, file: Any) -> None:
        self._vfs.sync(*self._files[file.fh][:2])

    def fsyncdir(self, path: str | None, data_only: int, handle: int) -> None:
        self._vfs.commit() if data_only else self._vfs.sync(ROOT)

    def opendir(self, path: str) -> int:
        return self._node(path)

    def readdir(self, path: str | None, number: int) -> list[tuple[str, dict[str, int], int]]:
        rows = self._vfs.view(self._list, number)
        return [(name.decode(_TEXT), {"st_ino": child, "st_mode": mode}, 0) for name, child, mode in rows]

    def statfs(self, path: str) -> dict[str, int]:
        blocks, free, files, free_files = self._vfs.usage()
        return {
            "f_bsize": BLOCK_SIZE,
            "f_frsize": BLOCK_SIZE,
            "f_blocks": blocks,
            "f_bfree": free,
            "f_bavail": free,
            "f_files": files,
            "f_ffree": free_files,
            "f_favail": free_files,
            "f_namemax": MAX_NAME,
        }

    def setxattr(self, path: str, name: str, value: bytes, flags: int, position: int = 0) -> None:
        if name.startswith("system."):
            raise refusal(errno.EOPNOTSUPP)  # the kernel would not enforce an access list here
        self._vfs.changes.extended.set(self._number(path), name.encode(_TEXT), value, flags)

    def getxattr(self, path: str, name: str, position: int = 0) -> bytes:
        if path == "/" and name.encode(_TEXT) == COUNTERS:
            return counters(self._vfs, self._counts)
        value = self._nodes.xattr(self._node(path), name.encode(_TEXT))
        if value is None:
            raise refusal(errno.ENODATA)
        return value

    def listxattr(self, path: str) -> list[str]:
        names = self._nodes.xattr_names(self._node(path), self._caller())
        return [name.decode(_TEXT) for name in names if not name.startswith(b"system.")]

    def removexattr(self, path: str, name: str) -> None:
        self._vfs.changes.extended.remove(self._number(path), name.encode(_TEXT))

    def _list(self, number: int) -> list[tuple[bytes, int, int]]:
        if (parent := self._nodes.parent(number)) is None:
            return []
        rows = [(b".", number, S_IFDIR), (b"..", parent, S_IFDIR)]
        children, inode_of = self._nodes.children(number)
        for name, child in children:
            try:
                rows.append((name, child, inode_of(number, child).mode))
            except StoreError:
                rows.append((name, child, 0))
        return rows

    def _open(self, node: int, path: str, file: Any) -> None:
        self._vfs.hold(node)
        handle = READER if file.flags & os.O_ACCMODE == os.O_RDONLY else self._vfs.writers.open(node)
        file.fh = next(self._handles)
        self._files[file.fh] = _OpenFile(node, handle, path)

    def _outwait_names(self, stale: range) -> None:
        """Until the kernel has dropped the names that are gone. It would fail one that came back as another type."""
        gone = [*stale[:1], *([] if self._nodes.is_folder(ROOT, NAME) else [FOLDER])]
        for node in gone:
            if passed_at := self._passed_at.pop(node, None):
                time.sleep(max(0, passed_at + _NAME_SECONDS - time.monotonic()))

    def _shares_pages(self, path: str) -> bool:
        """libfuse gives a path one page cache, even if it is open in a deleted snapshot and in a new one of that name.

        The new file must then stay out of it, or the old one would show its bytes.
        """
        return len(self._in_snapshots.get(path, ())) > 1

    def _is_given_up(self) -> bool:
        if not hasattr(self._current, "call"):
            return False  # only libfuse's threads may ask it
        (call, since), library = self._current.call, self._fuse._libfuse
        context = library.fuse_get_context().contents
        if library.fuse_exited(ctypes.c_void_p(context.fuse)):
            return True
        ends_on = _ENDS_ON.get(call, signals.ENDING)
        return bool(library.fuse_interrupted()) and signals.end_the_wait(
            context.pid, ends_on, time.monotonic() - since
        )

    def _node(self, path: str | None, file: Any = None) -> int:
        if file:
            return self._files[file.fh].node
        if path is None:
            raise refusal(errno.ENOENT)
        return self._nodes.walk(path.encode(_TEXT))

    def _number(self, path: str | None, file: Any = None) -> int:
        """Of an inode that is about to change. So is the directory of `_split`."""
        if (node := self._node(path, file)) >= FOLDER:
            raise read_only()
        return node

    def _split(self, path: str) -> tuple[int, bytes]:
        above, _, name = path.encode(_TEXT).rpartition(b"/")
        directory = self._nodes.walk(above)
        self._nodes.require_changeable(directory, name)
        return directory, name

    def _caller(self) -> Caller:
        return Caller(*self._fuse.fuse_get_context()[:2])
