"""What the drivers share: their life from the mount to its end, and where their calls wait."""

import signal
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

from ..host.mount_table import mount_at
from . import helpers, signals
from .errors import MountError

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)

_WAITS = {
    "READ": (helpers.READING, signals.FATAL),
    "WRITE": (helpers.WRITING, signals.ENDING),
    "FSYNC": (helpers.SYNCING, signals.ENDING),
    "FSYNCDIR": (helpers.SYNCING, signals.ENDING),
    "GETXATTR": (helpers.DESCRIBING, signals.ANY),
}


class Session(Protocol):
    unmounted: bool

    def run(self) -> None:
        """Answer requests for as long as they come."""

    def end(self) -> None:
        """After this, nothing more reaches the vfs."""


def wait_of(request: str) -> tuple[str, int]:
    """On which helpers a kind of request waits, and which signals end that."""
    return _WAITS.get(request, (helpers.OTHER, signals.ENDING))


def stop_on_signals() -> threading.Event:
    """Call before mounting."""
    stop = threading.Event()
    for number in STOP_SIGNALS:
        signal.signal(number, lambda *_: stop.set())
    return stop


def run(
    session: Session,
    point: str,
    stop: threading.Event,
    on_ready: Callable[[], None],
    unmount_lazily: Callable[[], None],
) -> None:
    def answer() -> None:
        try:
            session.run()
        finally:
            stop.set()

    loop = threading.Thread(target=answer, name="fuse", daemon=True)
    ours = _device_at(point)
    try:
        try:
            on_ready()  # first, so that `sqstore` can reach the daemon by the time that the mount answers
        finally:
            loop.start()
        stop.wait()
    finally:
        if not session.unmounted:
            with suppress(MountError):
                if _device_at(point) == ours:  # after a lazy unmount, another filesystem may be there
                    unmount_lazily()
            loop.join(0.5)  # it goes on if someone still has a file open
        session.end()


def _device_at(point: str) -> str | None:
    mount = mount_at(point)
    return mount.device if mount else None
