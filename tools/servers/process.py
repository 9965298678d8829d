"""Starting a server, and waiting until it listens."""

import os
import shutil
import socket
import subprocess
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

HOST = "127.0.0.1"
_START_SECONDS = 60


def free_port() -> int:
    with socket.create_server((HOST, 0)) as listener:
        return int(listener.getsockname()[1])


def program(name: str) -> str:
    if not (found := shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin:/sbin")):
        raise FileNotFoundError(f"{name} is not installed; ./test does that")
    return found


def started(
    command: Sequence[str | Path], port: int, folder: Path, variables: Mapping[str, str] | None = None
) -> "subprocess.Popen[bytes]":
    """It gets none of our environment, and `folder` for its home."""
    environment = {"PATH": os.environ["PATH"], "HOME": str(folder), **(variables or {})}
    with (folder / "server.log").open("ab") as log:
        server = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=environment)
    deadline = time.monotonic() + _START_SECONDS
    while server.poll() is None and time.monotonic() < deadline:
        with suppress(OSError), socket.create_connection((HOST, port), 1):
            return server
        time.sleep(0.02)
    stop(server)
    raise RuntimeError(f"{command[0]} did not start:\n{(folder / 'server.log').read_text()}")


def stop(server: "subprocess.Popen[bytes]") -> None:
    server.kill()
    server.wait(30)
