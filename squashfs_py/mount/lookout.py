"""A process that breaks the mount's connection when the daemon dies. The daemon runs this file as a program.

The kernel does that itself once the daemon's last thread has gone. But a thread that drops a file's pages cannot be
killed while it waits for them, and only the daemon could finish their READs and WRITEs.
"""

import os
import signal
import sys
import threading
from contextlib import suppress

_PR_SET_PDEATHSIG = 1


class Lookout:
    def __init__(self, device: str | None) -> None:
        """`device` is the mount's, as "major:minor"."""
        self._device = device
        self._once = threading.Lock()
        self._is_settled = threading.Event()

    def post(self) -> None:
        """Returns once it watches, or cannot: a container may have no fusectl. Most mounts never need one."""
        if self._once.acquire(blocking=False):
            try:  # it hears of the end of the thread that started it, so that must be one which can be killed
                threading.Thread(target=self._keep, name="lookout", daemon=True).start()
            except RuntimeError:
                self._is_settled.set()
        self._is_settled.wait()

    def _keep(self) -> None:
        try:
            with suppress(OSError):
                self._run()
        finally:
            self._is_settled.set()

    def _run(self) -> None:
        import subprocess

        from sqcodecs import children

        if self._device is None:
            return
        # Opened now, as its number may later pass to another mount.
        with open(f"/sys/fs/fuse/connections/{self._device.partition(':')[2]}/abort", "wb", 0) as switch:
            child = subprocess.Popen(
                [sys.executable, "-I", "-S", __file__],
                stdin=switch,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                cwd="/",
                env=children.environment(),
                start_new_session=True,
            )
        with child:
            assert child.stdout
            child.stdout.read()
            self._is_settled.set()


def _watch(switch: int, readiness: int) -> None:
    import ctypes

    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGUSR1))
    os.write(readiness, b".")  # which fails if the daemon has gone already
    os.close(readiness)
    signal.sigwait([signal.SIGUSR1])
    os.write(switch, b"1")


if __name__ == "__main__":
    _watch(0, 1)
