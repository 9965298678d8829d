"""Has the kernel hand over what programs have changed through `mmap`, and waits until the daemon has it.

The daemon runs this file as a program. It must never wait for its own mount: killed then, it could not exit.
"""

import ctypes
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress

_WRITABLE_AND_SHARED = re.compile(rb"^0*(\w+)-0*(\w+) .w.s \w+ (\w+):(\w+) ", re.MULTILINE)
_POLL_SECONDS = 0.1


def collect(point: str, device: str, check: Callable[[], None]) -> None:
    """`check` may raise to end the wait."""
    import subprocess

    from sqcodecs import children

    command, null = [sys.executable, "-I", "-S", __file__, point, device], subprocess.DEVNULL
    child = subprocess.Popen(
        command, stdin=null, stdout=null, stderr=null, cwd="/", env=children.environment()
    )
    try:
        while child.returncode is None:
            check()
            with suppress(subprocess.TimeoutExpired):
                child.wait(_POLL_SECONDS)
    finally:
        child.kill()


def _mapped_files(device: int) -> Iterator[str]:
    """Paths that may lead to them. A process can have a root and mounts of its own."""
    for process in filter(str.isdigit, os.listdir("/proc")):
        with suppress(OSError), open(f"/proc/{process}/maps", "rb") as maps:
            for start, end, major, minor in _WRITABLE_AND_SHARED.findall(maps.read()):
                if os.makedev(int(major, 16), int(minor, 16)) == device:
                    with suppress(OSError):
                        path = os.readlink(f"/proc/{process}/map_files/{start.decode()}-{end.decode()}")
                        yield from (path, f"/proc/{process}/root{path}")


def _write_back(point: str, device: int) -> None:
    """On FUSE, `syncfs` starts the writes of every file but waits for none. Only `fsync` of a file does."""
    done = set()
    for path in point, *dict.fromkeys(_mapped_files(device)):
        with suppress(OSError):
            status = os.lstat(path)
            if status.st_dev == device and (key := (status.st_ino, os.path.basename(path))) not in done:
                done.add(key)
                descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
                try:
                    ctypes.CDLL(None).syncfs(descriptor) if path == point else os.fdatasync(descriptor)
                finally:
                    os.close(descriptor)


if __name__ == "__main__":
    _write_back(sys.argv[1], os.makedev(*map(int, sys.argv[2].split(":"))))
