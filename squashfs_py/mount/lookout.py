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
    def __init__(self) -> None:
        self._switch: int | None = None
        self._mutex = threading.Lock()
        self._keeper: threading.Thread | None = None

    def attach(self, point: str) -> None:
        """Call straight after mounting: later, the connection's number may have passed to another mount."""
        from ..host.mount_table import mount_at

        with suppress(OSError):  # a container may have no fusectl
            if mount := mount_at(point):
                number = mount.device.partition(":")[2]
                self._switch = os.open(f"/sys/fs/fuse/connections/{number}/abort", os.O_WRONLY)

    def post(self) -> None:
        """Returns once it watches, or has failed to start this time. Most mounts never need one."""
        with self._mutex, suppress(RuntimeError):
            if self._switch is None or (self._keeper and self._keeper.is_alive()):
                return
            # It hears of the end of the thread that started it, so that must be one which can be killed.
            tried = threading.Event()
            self._keeper = threading.Thread(target=self._keep, args=(tried,), name="lookout", daemon=True)
            self._keeper.start()
            tried.wait()

    def _keep(self, tried: threading.Event) -> None:
        try:
            import subprocess

            from sqcodecs import children

            with subprocess.Popen(
                [sys.executable, "-I", "-S", __file__],
                stdin=self._switch,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                cwd="/",
                env=children.environment(),
                start_new_session=True,
            ) as child:
                assert child.stdout
                child.stdout.read()
                tried.set()
        except OSError:
            return
        finally:
            tried.set()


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
