"""libfuse 2's low-level interface. fusepy finds the library, and knows how each system lays out its structures.

fusepy's own interface speaks in paths, so each hard link is another inode to the kernel, which then may cache no
attributes. That costs a round trip for every folder in every path.
"""

import ctypes
import os
from collections.abc import Callable
from ctypes import POINTER, c_char_p, c_double, c_int, c_size_t, c_ulong, c_void_p
from typing import Any

from .errors import MountError

try:
    import fuse
except (ImportError, OSError):
    raise MountError(
        "the fusepy driver cannot load libfuse 2; install it (Debian: apt install libfuse2) or use --driver kernel"
    ) from None

Stat: Any = fuse.c_stat
Statvfs: Any = fuse.c_statvfs
FileInfo: Any = fuse.fuse_file_info
OnInterrupt = ctypes.CFUNCTYPE(None, c_void_p, c_void_p)

MAX_NODE = c_ulong(-1).value


class Entry(ctypes.Structure):
    """fusepy leaves out the spare fields that end a `stat`. So the two timeouts lie somewhere in `timeouts`."""

    _fields_ = (("node", c_ulong), ("generation", c_ulong), ("stat", Stat), ("timeouts", c_double * 8))


class _Context(ctypes.Structure):
    _fields_ = (("uid", fuse.c_uid_t), ("gid", fuse.c_gid_t), ("pid", fuse.c_pid_t))


class _Arguments(ctypes.Structure):
    _fields_ = (("count", c_int), ("words", POINTER(c_char_p)), ("allocated", c_int))


_NODE, _NAME, _FILE, _MODE, _OFFSET = c_ulong, c_char_p, POINTER(FileInfo), fuse.c_mode_t, fuse.c_off_t

# struct fuse_lowlevel_ops, in order: what each call takes after its request. None marks those that we leave to libfuse.
CALLS: dict[str, tuple[Any, ...] | None] = {
    "init": None,
    "destroy": None,
    "lookup": (_NODE, _NAME),
    "forget": (_NODE, c_ulong),
    "getattr": (_NODE,),
    "setattr": (_NODE, POINTER(Stat), c_int),
    "readlink": (_NODE,),
    "mknod": (_NODE, _NAME, _MODE, fuse.c_dev_t),
    "mkdir": (_NODE, _NAME, _MODE),
    "unlink": (_NODE, _NAME),
    "rmdir": (_NODE, _NAME),
    "symlink": (_NAME, _NODE, _NAME),
    "rename": (_NODE, _NAME, _NODE, _NAME),
    "link": (_NODE, _NODE, _NAME),
    "open": (_NODE, _FILE),
    "read": (_NODE, c_size_t, _OFFSET),
    "write": (_NODE, c_void_p, c_size_t, _OFFSET, _FILE),
    "flush": (_NODE, _FILE),
    "release": (_NODE, _FILE),
    "fsync": (_NODE, c_int, _FILE),
    "opendir": None,
    "readdir": (_NODE, c_size_t, _OFFSET),
    "releasedir": None,
    "fsyncdir": (_NODE, c_int),
    "statfs": (),
    "setxattr": (_NODE, _NAME, c_void_p, c_size_t, c_int),
    "getxattr": (_NODE, _NAME, c_size_t),
    "listxattr": (_NODE, c_size_t),
    "removexattr": (_NODE, _NAME),
    "access": None,
    "create": (_NODE, _NAME, _MODE, _FILE),
    **dict.fromkeys("getlk setlk bmap ioctl poll write_buf retrieve_reply forget_multi flock".split()),
    "fallocate": (_NODE, c_int, _OFFSET, _OFFSET),
}


def _function(name: str, result: Any, *arguments: Any) -> Callable[..., Any]:
    return ctypes.CFUNCTYPE(result, *arguments)((f"fuse_{name}", fuse._libfuse))


reply_err = _function("reply_err", c_int, c_void_p, c_int)
reply_none = _function("reply_none", None, c_void_p)
reply_entry = _function("reply_entry", c_int, c_void_p, POINTER(Entry))
reply_create = _function("reply_create", c_int, c_void_p, POINTER(Entry), _FILE)
reply_attr = _function("reply_attr", c_int, c_void_p, POINTER(Stat), c_double)
reply_open = _function("reply_open", c_int, c_void_p, _FILE)
reply_write = _function("reply_write", c_int, c_void_p, c_size_t)
reply_buf = _function("reply_buf", c_int, c_void_p, c_char_p, c_size_t)
reply_statfs = _function("reply_statfs", c_int, c_void_p, POINTER(Statvfs))
reply_xattr = _function("reply_xattr", c_int, c_void_p, c_size_t)
add_direntry = _function(
    "add_direntry", c_size_t, c_void_p, c_void_p, c_size_t, c_char_p, POINTER(Stat), _OFFSET
)
context_of = _function("req_ctx", POINTER(_Context), c_void_p)
on_interrupt = _function("req_interrupt_func", None, c_void_p, OnInterrupt, c_void_p)

_invalidate = _function("lowlevel_notify_inval_inode", c_int, c_void_p, _NODE, _OFFSET, _OFFSET)
_descriptor_of = _function("chan_fd", c_int, c_void_p)
_mount = _function("mount", c_void_p, c_char_p, POINTER(_Arguments))
_unmount = _function("unmount", None, c_char_p, c_void_p)
_new_session = _function("lowlevel_new", c_void_p, POINTER(_Arguments), c_void_p, c_size_t, c_void_p)
_add_channel = _function("session_add_chan", None, c_void_p, c_void_p)
_loop = _function("session_loop", c_int, c_void_p)


class Connection:
    """A mount. libfuse says on stderr why it fails."""

    def __init__(self, point: str, options: str, callback_for: Callable[[str], Callable[..., None]]) -> None:
        self._point = os.fsencode(point)
        self._callbacks = {
            name: ctypes.CFUNCTYPE(None, c_void_p, *arguments)(callback_for(name))
            for name, arguments in CALLS.items()
            if arguments is not None
        }
        table = (c_void_p * len(CALLS))(
            *[ctypes.cast(self._callbacks.get(name, 0), c_void_p) for name in CALLS]
        )
        words = _Arguments(3, (c_char_p * 4)(b"sqmount", b"-o", os.fsencode(options)))
        self._channel = _mount(self._point, words)
        self._session = self._channel and _new_session(words, table, ctypes.sizeof(table), None)
        if not self._session:
            if self._channel:
                self.unmount_lazily()
            raise MountError(f"{point}: libfuse could not mount there; try --driver kernel, which says why")
        _add_channel(self._session, self._channel)
        self.descriptor: int = _descriptor_of(self._channel)

    def serve(self) -> bool:
        """Answer on this thread. Returns whether that ended because the mount did."""
        return not _loop(self._session)

    def drop_cached(self, node: int) -> None:
        """Its attributes and pages."""
        if node <= MAX_NODE:
            _invalidate(self._channel, node, 0, 0)

    def unmount_lazily(self) -> None:
        _unmount(self._point, None)


def kept(name: str, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """A call's arguments with copies of what they point to, which libfuse reuses once the callback has returned."""
    copies = list(arguments)
    for at, kind in enumerate(CALLS[name] or ()):
        if kind is c_void_p:  # its size follows
            copies[at] = ctypes.string_at(arguments[at], arguments[at + 1])
        elif issubclass(kind, ctypes._Pointer):
            copies[at] = kind(kind._type_.from_buffer_copy(arguments[at][0]))
    return tuple(copies)
