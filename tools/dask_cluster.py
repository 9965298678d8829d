"""A Dask scheduler and workers as real processes, which listen on loopback alone. For tests and the benchmark."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Self

# Even without a dashboard, each process serves HTTP, by default on every interface.
_ON_LOOPBACK = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
_STARTING_SECONDS = 60


class LoopbackCluster:
    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.processes: list[subprocess.Popen[bytes]] = []
        self._folder = folder

    def __enter__(self) -> Self:
        contact = self._folder / "scheduler.json"
        try:
            self.scheduler = self._start("scheduler", "--port", "0", "--scheduler-file", str(contact))
            self._await(self.scheduler, "Scheduler at")
            while not (contact.exists() and contact.read_text().endswith("}")):
                time.sleep(0.01)
        except BaseException:
            self.__exit__()
            raise
        self.address: str = json.loads(contact.read_text())["address"]
        return self

    def __exit__(self, *_: object) -> None:
        for process in self.processes:
            process.kill()
            process.wait()

    def add_worker(
        self, core: int | None = None, environment: Mapping[str, str] | None = None
    ) -> subprocess.Popen[bytes]:
        """One process of one thread. It has joined when this returns."""
        options = (
            "--nthreads",
            "1",
            "--no-nanny",
            "--memory-limit",
            "0",
            "--local-directory",
            str(self._folder),
        )
        worker = self._start("worker", self.address, *options, core=core, environment=environment)
        self._await(worker, "Registered to")
        return worker

    def _start(
        self, *words: str, core: int | None = None, environment: Mapping[str, str] | None = None
    ) -> subprocess.Popen[bytes]:
        log = self._log(len(self.processes))
        self.processes.append(self._spawn([*words, *_ON_LOOPBACK], core, environment or {}, log))
        return self.processes[-1]

    def _spawn(
        self, words: list[str], core: int | None, environment: Mapping[str, str], log: Path
    ) -> subprocess.Popen[bytes]:
        pinned = () if core is None else ("taskset", "--cpu-list", str(core))
        with log.open("wb") as output:
            return subprocess.Popen(
                [*pinned, sys.executable, "-m", "dask", *words],
                cwd=self._folder,
                env={**os.environ, **environment},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
            )

    def _log(self, number: int) -> Path:
        return self._folder / f"{number}.log"

    def _await(self, process: subprocess.Popen[bytes], words: str) -> None:
        log, deadline = self._log(self.processes.index(process)), time.monotonic() + _STARTING_SECONDS
        while words not in log.read_text():
            if process.poll() is not None or time.monotonic() > deadline:
                raise OSError(f"Dask did not start: {log.read_text()[-1000:]}")
            time.sleep(0.02)
