"""A FUSE filesystem that passes all on to a folder, logs each change and sync, and fails when told to.

Run as `python -m tools.powercut.passthrough BACKING MOUNT_POINT LOG`.
"""

import errno
import json
import os
import pickle
import sys
from typing import Any

import fuse

from .events import Event, Fault, Trigger

FAULT = "user.fault"  # set it on the top folder to a Fault in JSON, or to null; read it to see if that fired
# A tiny disk makes the store keep its packs tiny. It never runs out, all the same.
_USAGE = {"f_bsize": 4096, "f_frsize": 4096, "f_blocks": 64, "f_bfree": 1 << 20, "f_bavail": 1 << 20}


class Passthrough(fuse.Operations):  # type: ignore[misc]
    use_ns = True
    flag_nullpath_ok = True

    def __init__(self, backing: str, log: int) -> None:
        self._backing = backing
        self._log = log
        self._trigger = Trigger()

    def getattr(self, path: str, descriptor: int | None = None) -> dict[str, int]:
        status = os.lstat(self._backing + path) if path else os.fstat(descriptor or -1)
        return {
            name: getattr(status, name) for name in ("st_mode", "st_nlink", "st_size", "st_uid", "st_gid")
        }

    def readdir(self, path: str, handle: int) -> list[str]:
        return [".", "..", *os.listdir(self._backing + path)]

    def statfs(self, path: str) -> dict[str, int]:
        return _USAGE

    def open(self, path: str, flags: int) -> int:
        return os.open(self._backing + path, os.O_RDWR)

    def read(self, path: str, size: int, offset: int, descriptor: int) -> bytes:
        return os.pread(descriptor, size, offset)

    def release(self, path: str, descriptor: int) -> None:
        os.close(descriptor)

    def chmod(self, path: str, mode: int) -> None:
        os.chmod(self._backing + path, mode)

    def chown(self, path: str, uid: int, gid: int) -> None:
        os.chown(self._backing + path, uid, gid)

    def create(self, path: str, mode: int) -> int:
        self._admit(Event("create", path))
        return os.open(self._backing + path, os.O_RDWR | os.O_CREAT | os.O_EXCL, mode)

    def mkdir(self, path: str, mode: int) -> None:
        self._admit(Event("mkdir", path))
        os.mkdir(self._backing + path, mode)

    def write(self, path: str, data: bytes, offset: int, descriptor: int) -> int:
        self._admit(Event("write", path, offset, data))
        return os.pwrite(descriptor, data, offset)

    def truncate(self, path: str, size: int, descriptor: int | None = None) -> None:
        self._admit(Event("truncate", path, size))
        os.truncate(self._backing + path if descriptor is None else descriptor, size)

    def rename(self, path: str, target: str) -> None:
        self._admit(Event("rename", path, target=target))
        os.rename(self._backing + path, self._backing + target)

    def unlink(self, path: str) -> None:
        self._admit(Event("remove", path))
        os.unlink(self._backing + path)

    def fsync(self, path: str, data_only: int, descriptor: int) -> None:
        try:
            self._admit(Event("sync", path))
        except OSError:
            self._record(Event("failed sync", path))
            raise

    fsyncdir = fsync

    def setxattr(self, path: str, name: str, value: bytes, *_: Any) -> None:
        if name != FAULT:
            raise fuse.FuseOSError(errno.EOPNOTSUPP)
        fields = json.loads(value)
        self._trigger = Trigger(fields and Fault(*fields))

    def getxattr(self, path: str, name: str, *_: Any) -> bytes:
        if name != FAULT:
            raise fuse.FuseOSError(errno.EOPNOTSUPP)
        return json.dumps(self._trigger.fired).encode()

    def _admit(self, event: Event) -> None:
        if event.path:  # a file without a name is lost in any cut
            self._trigger.pull(event.path)
            self._record(event)

    def _record(self, event: Event) -> None:
        os.write(self._log, pickle.dumps(event))


def main() -> None:
    backing, point, log = sys.argv[1:]
    operations = Passthrough(backing, os.open(log, os.O_WRONLY | os.O_APPEND))
    fuse.FUSE(operations, point, foreground=True, nothreads=True, big_writes=True, hard_remove=True)


if __name__ == "__main__":
    main()
