"""Helpers for tests of system calls on a mount."""

import ctypes
import errno
import os
import struct
from contextlib import contextmanager

import pytest

kernel_driver = pytest.mark.parametrize("driver", ["kernel"])
fusepy_driver = pytest.mark.parametrize("driver", ["fusepy"])
MIB = 1 << 20

_DIRENT = struct.Struct("=QqHB")


@contextmanager
def refused(name):
    with pytest.raises(OSError) as caught:
        yield
    assert caught.value.errno == getattr(errno, name), caught.value


@contextmanager
def opened(path, flags=os.O_RDWR | os.O_CREAT, mode=0o644):
    descriptor = os.open(path, flags, mode)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def uncached(path):
    """A file's content as the daemon has it, rather than the kernel."""
    with open(path, "rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        return file.read()


def next_entries(descriptor, room=1024):
    """One getdents call: the name, inode and following offset of each entry."""
    buffer = ctypes.create_string_buffer(room)
    length = ctypes.CDLL(None).getdents64(descriptor, buffer, ctypes.c_size_t(room))
    assert length >= 0
    entries, at = [], 0
    while at < length:
        number, offset, size, _ = _DIRENT.unpack_from(buffer, at)
        entries.append((buffer[at + _DIRENT.size : at + size].partition(b"\0")[0].decode(), number, offset))
        at += size
    return entries
