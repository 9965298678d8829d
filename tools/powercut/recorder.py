"""Runs the passthrough, and hands out folders on it whose every change is known."""

import json
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from .events import Event, Fault
from .medium import Medium, write_image

_FAULT = "user.fault"
_PATIENCE_SECONDS = 30


def scratch_folder() -> "tempfile.TemporaryDirectory[str]":
    """In memory where possible: real syncs would only cost time."""
    return tempfile.TemporaryDirectory(
        prefix="powercut-", dir="/dev/shm" if os.path.isdir("/dev/shm") else None
    )


class Recorder:
    """One disk at a time."""

    def __init__(self, backing: Path, point: Path, log: BinaryIO) -> None:
        self._backing = backing
        self._point = point
        self._log = log
        self._disks = 0
        self._events: list[Event] = []

    def new_disk(self, history: list[Event]) -> Path:
        """A folder as `history` left it, unsynced changes included."""
        shutil.rmtree(self._backing / str(self._disks), ignore_errors=True)
        self._log.seek(0, os.SEEK_END)
        self._disks += 1
        self._events = list(history)
        write_image(Medium(history).cached(), self._backing / str(self._disks))
        return self._point / str(self._disks)

    def events(self) -> list[Event]:
        """All so far. The kernel passes each write on before it returns, so none is missing."""
        prefix = f"/{self._disks}"
        while self._log.tell() < os.fstat(self._log.fileno()).st_size:
            event = pickle.load(self._log)
            if f"{event.path}/".startswith(f"{prefix}/"):
                start = len(prefix) + 1
                self._events.append(event._replace(path=event.path[start:], target=event.target[start:]))
        return self._events

    def inject(self, fault: Fault | None) -> None:
        os.setxattr(self._point, _FAULT, json.dumps(fault).encode())

    @property
    def fired(self) -> bool:
        return bool(json.loads(os.getxattr(self._point, _FAULT)))


@contextmanager
def recording() -> Iterator[Recorder]:
    with scratch_folder() as folder:
        backing, point, log_path = (Path(folder, name) for name in ("backing", "mnt", "log"))
        backing.mkdir()
        point.mkdir()
        command = [
            sys.executable,
            "-m",
            "tools.powercut.passthrough",
            str(backing),
            str(point),
            str(log_path),
        ]
        with log_path.open("w+b") as log, subprocess.Popen(command, cwd=Path(__file__).parents[2]) as server:
            try:
                deadline = time.monotonic() + _PATIENCE_SECONDS
                while not point.is_mount():
                    if server.poll() is not None or time.monotonic() > deadline:
                        raise RuntimeError(
                            "the logging filesystem did not mount; it needs /dev/fuse and libfuse 2"
                        )
                    time.sleep(0.01)
                yield Recorder(backing, point, log)
            finally:
                server.kill()
                subprocess.run(["fusermount3", "-uzq", point], check=False)
