"""A process that breaks the mount's connection when the daemon dies. The daemon runs this file as a program.

The kernel does that itself once the daemon's last thread has gone. But a thread that drops a file's pages cannot be
killed while it waits for them, and only the daemon could finish their READs and WRITEs.

No event tells of such a death: after a signal that dumps core, not one thread exits. So the lookout reads the
daemon's status, but only while pages are being dropped.
"""

import os
import re
import select
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_SECONDS_BETWEEN_LOOKS = 0.25
# The main thread has gone, or waits for the others to dump core, or cannot act on its SIGKILL.
_DYING = re.compile(rb"^(State:\t[ZX]|CoreDumping:\t1|SigPnd:\t\w*[13579bdf]\w\w$)", re.MULTILINE)


class Lookout:
    def __init__(self) -> None:
        self._switch: int | None = None
        self._mutex = threading.Lock()
        self._drops: tuple[int, int] | None = None  # a pipe with a byte for each drop under way
        self._child: subprocess.Popen[bytes] | None = None

    def attach(self, point: str) -> None:
        """Call straight after mounting: later, the connection's number may have passed to another mount."""
        from ..host.mount_table import mount_at

        with suppress(OSError):  # a container may have no fusectl
            if mount := mount_at(point):
                number = mount.device.partition(":")[2]
                self._switch = os.open(f"/sys/fs/fuse/connections/{number}/abort", os.O_WRONLY)

    @contextmanager
    def watching(self) -> Iterator[None]:
        """If no process can be started this time, the drop goes ahead unwatched. Most mounts never need one."""
        with self._mutex, suppress(OSError):
            if self._switch is not None and (self._child is None or self._child.poll() is not None):
                self._start()
        if drops := self._drops:
            os.write(drops[1], b".")
        try:
            yield
        finally:
            if drops:
                os.read(drops[0], 1)

    def _start(self) -> None:
        from sqcodecs import children

        self._drops = self._drops or os.pipe()
        with open("/proc/self/status", "rb") as status:
            self._child = subprocess.Popen(
                [sys.executable, "-I", "-S", __file__, str(status.fileno())],
                stdin=self._drops[0],
                stdout=self._switch,
                stderr=subprocess.DEVNULL,
                pass_fds=[status.fileno()],
                cwd="/",
                env=children.environment(),
                start_new_session=True,
            )


def _watch(drops: int, switch: int, status: int) -> None:
    with suppress(ProcessLookupError):  # it has exited, so the kernel has broken the connection
        while not _DYING.search(os.pread(status, 1 << 20, 0)):
            time.sleep(_SECONDS_BETWEEN_LOOKS)
            select.select([drops], [], [])  # or until the daemon's end closes the pipe
        os.write(switch, b"1")


if __name__ == "__main__":
    _watch(0, 1, int(sys.argv[1]))
