"""Runs the commands of a page as a reader would type them. CONTRIBUTING.md says how they are written."""

import os
import re
import signal
import subprocess
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from squashfs_py.host.mount_table import FILESYSTEM_TYPE, mounts
from tests.support import BIN, run
from tools.bench.connection import Connection

TOP = Path(__file__).resolve().parents[2]
_SECONDS = 60


class Step(NamedTuple):
    command: str
    status: int
    shown: list[str]


def steps_in(text):
    steps = []
    for visible, hidden in re.findall(r"^```console\n(.*?)^```|<!--\s*(\$ .*?)\s*-->", text, re.S | re.M):
        for line in (visible or hidden).splitlines():
            if line.startswith("$ "):
                status = re.search(r"# exits with (\d+)$", line)
                steps.append(Step(line[2:], int(status[1]) if status else 0, []))
            else:
                steps[-1].shown.append(line)
    return steps


class Shell:
    """Works in a home folder of its own, and knows what is mounted there."""

    def __init__(self, home):
        self.home = home
        self._connections = []

    def mounted(self, kind=None):
        points = [Path(mount.point) for mount in mounts() if kind in (None, mount.type)]
        return [point for point in points if point.is_relative_to(self.home)]

    def follow(self, step):
        printed = self.type(step.command, step.status)
        for line in step.shown:
            pattern = ".*".join(map(re.escape, line.split("...")))
            assert re.search(f"^{pattern}$", printed, re.M), f"{step.command}: no {line!r} in\n{printed}"

    def type(self, command, status=0):
        """Returns all that it printed. That goes to a file, since a daemon could hold a pipe open."""
        environment = os.environ | {"HOME": str(self.home), "PATH": f"{BIN}:{os.environ['PATH']}"}
        output = self.home.with_name("output")
        with output.open("wb") as file:
            shell = subprocess.Popen(
                ["bash", "-e", "-o", "pipefail", "-c", command],
                cwd=self.home,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                start_new_session=True,
            )
        try:
            shell.wait(_SECONDS)
        finally:
            if shell.returncode is None:
                with suppress(ProcessLookupError):
                    os.killpg(shell.pid, signal.SIGKILL)
            self._connections += map(Connection, self.mounted(FILESYSTEM_TYPE))
        printed = output.read_text(errors="replace")
        assert shell.returncode == status, f"{command}: exit {shell.returncode}\n{printed}"
        return printed

    def tear_down(self):
        """A daemon ends once its connection does."""
        for connection in self._connections:
            connection.abort()
        for point in reversed(self.mounted()):
            run(*(("fusermount3", "-uz") if os.geteuid() else ("umount", "--lazy")), point)
