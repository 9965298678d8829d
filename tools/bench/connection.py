"""The way out of a hung FUSE mount: its entry in fusectl."""

import os
import subprocess
from contextlib import suppress
from pathlib import Path

from squashfs_py.host.mount_table import mount_at

_FUSECTL = "/sys/fs/fuse/connections"


class Connection:
    """Holds the entry open from the start: its number may later pass to someone else's mount."""

    def __init__(self, point: Path) -> None:
        self._switch: int | None = None
        if not os.path.ismount(_FUSECTL):
            subprocess.run(["mount", "-t", "fusectl", "fusectl", _FUSECTL], capture_output=True, check=False)
        if mount := mount_at(os.path.join(os.path.realpath(point.parent), point.name)):
            with suppress(OSError):  # without fusectl, killing the daemon is all that can be done
                self._switch = os.open(f"{_FUSECTL}/{mount.device.partition(':')[2]}/abort", os.O_WRONLY)

    def abort(self) -> None:
        """Fail every call, waiting or to come. Does nothing to a mount that has ended."""
        if self._switch is not None:
            os.write(self._switch, b"1")
            os.close(self._switch)
            self._switch = None
