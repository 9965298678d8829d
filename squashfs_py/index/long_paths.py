"""Lets SQLite open a database whose path is longer than the 512 bytes that it has room for.

/proc/self/fd has a short name for any open folder, but SQLite spells links out. So we register a copy of its
usual VFS that takes a name as it is given.
"""

import _sqlite3
import ctypes
from ctypes import CFUNCTYPE, POINTER, c_char_p, c_int, c_void_p

_FullPathname = CFUNCTYPE(c_int, c_void_p, c_char_p, c_int, c_void_p)
_VERSION = 3
_NAME = "squashfs-py-verbatim"


class _Vfs(ctypes.Structure):
    """sqlite3_vfs, in the version above."""

    _fields_ = (
        ("version", c_int),
        ("file_size", c_int),
        ("longest_path", c_int),
        ("next", c_void_p),
        ("name", c_char_p),
        ("own_data", c_void_p),
        ("earlier_methods", c_void_p * 3),
        ("full_pathname", _FullPathname),
        ("later_methods", c_void_p * 12),
    )


def _as_given(vfs: int, name: bytes, room: int, result: int) -> int:
    if len(name) >= room:
        return _sqlite3.SQLITE_CANTOPEN
    ctypes.memmove(result, name + b"\0", len(name) + 1)
    return _sqlite3.SQLITE_OK


def _register() -> str | None:
    try:  # the very library that the module uses, be it linked in or beside it
        library = ctypes.CDLL(getattr(_sqlite3, "__file__", None))
        find, register = library.sqlite3_vfs_find, library.sqlite3_vfs_register
    except (OSError, AttributeError):
        return None
    find.restype = POINTER(_Vfs)
    usual = find(b"unix")
    if not usual or usual.contents.version < _VERSION:
        return None
    vfs = _Vfs.from_buffer_copy(usual.contents)
    vfs.version, vfs.name, vfs.full_pathname = _VERSION, _NAME.encode(), _FullPathname(_as_given)
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(vfs))  # SQLite walks its list until the process ends
    return _NAME if register(ctypes.byref(vfs), 0) == _sqlite3.SQLITE_OK else None


VERBATIM_VFS = _register()  # None if this Python hides its SQLite
