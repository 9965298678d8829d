"""One of the two directories: making a call in it, and describing what it shows."""

import errno
import os
import stat
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import chdir
from pathlib import Path

from tools.syscalls import User, acting_as

RECENT = 16 * 10**17  # in nanoseconds: times that the operations set lie before this, and the clock after it
_COARSE_CLOCK = 5

View = dict[str, dict[str, object]]


class Side:
    def __init__(self, top: Path) -> None:
        self.top = top
        self.handles: list[int] = []
        self._times: dict[int, tuple[int, int]] = {}  # by inode, at the last look
        top.mkdir()
        top.chmod(0o777)

    def call(self, operation: Callable[["Side"], object], user: User, umask: int) -> object:
        """The result, or the name of the errno. Paths are relative to the top."""
        with chdir(self.top), acting_as(user, umask):
            try:
                return operation(self)
            except OSError as error:
                return errno.errorcode[error.errno or 0]

    def close_handles(self) -> None:
        while self.handles:
            os.close(self.handles.pop())

    def look(self) -> View:
        """Everything that can be compared. Times that came from the clock show as whether they moved."""
        view: View = {}
        times = {}
        for path, status, facts in _survey(self.top):
            times[status.st_ino] = mtime, ctime = status.st_mtime_ns, status.st_ctime_ns
            old_mtime, old_ctime = self._times.get(status.st_ino, (0, 0))
            view[path] = facts | {
                "mtime": mtime if mtime < RECENT else "kept" if mtime == old_mtime else "moved",
                "ctime": "kept" if ctime == old_ctime else "moved",
            }
        self._times = times
        return view


def exact_view(top: Path) -> View:
    """With the times as they are, to hold a snapshot against."""
    return {
        path: facts | {"mtime": status.st_mtime_ns, "ctime": status.st_ctime_ns}
        for path, status, facts in _survey(top)
    }


def _survey(top: Path) -> list[tuple[str, os.stat_result, dict[str, object]]]:
    first_names: dict[int, str] = {}
    found = []
    with chdir(top):
        for path, status in _walk("."):
            facts = {
                "mode": _mode(status.st_mode),
                "owner": (status.st_uid, status.st_gid),
                "links": status.st_nlink,
                "same as": first_names.setdefault(status.st_ino, path),
                "size": None if stat.S_ISDIR(status.st_mode) else status.st_size,
                "device": status.st_rdev,
                "content": _content(path, status.st_mode),
                "xattrs": _xattrs(path),
            }
            found.append((path, status, facts))
    return found


def let_the_clock_tick() -> None:
    """The kernel stamps files from a coarse clock, so two quick changes could get one time."""
    now = time.time_ns()
    while time.clock_gettime_ns(_COARSE_CLOCK) <= now:
        time.sleep(0.001)


def _walk(path: str) -> Iterator[tuple[str, os.stat_result]]:
    status = os.lstat(path)
    yield path, status
    if stat.S_ISDIR(status.st_mode):
        for name in sorted(os.listdir(path)):
            yield from _walk(f"{path}/{name}")


def _mode(mode: int) -> str:
    """Leaves out a file's setgid bit where it grants nothing: docs/posix.md says why a write keeps it."""
    return stat.filemode(mode if stat.S_ISDIR(mode) or mode & stat.S_IXGRP else mode & ~stat.S_ISGID)


def _content(path: str, mode: int) -> object:
    if stat.S_ISREG(mode):
        return zlib.crc32(Path(path).read_bytes())
    return os.readlink(path) if stat.S_ISLNK(mode) else None


def _xattrs(path: str) -> dict[str, bytes]:
    names = os.listxattr(path, follow_symlinks=False)
    return {
        name: os.getxattr(path, name, follow_symlinks=False) for name in names if name != "security.selinux"
    }
