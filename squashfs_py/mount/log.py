"""Where the daemon reports what no caller can be told in words."""

import logging
import os
import sys
import time
from contextlib import suppress
from typing import TextIO

from sqcodecs.console import printable

_MAX_SIZE = 1 << 20


def default_log_path() -> str:
    state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    return os.path.join(state, "sqmount", "sqmount.log")


class _Forward(logging.Handler):
    def __init__(self, log: "Log") -> None:
        super().__init__()
        self._log = log

    def emit(self, record: logging.LogRecord) -> None:
        self._log.error(record.getMessage())


class Log:
    """Writes to a file, opened only for each message, or to stderr if `path` is empty."""

    def __init__(self, path: str, point: str) -> None:
        self._path = path
        self._point = point
        self.last_error: tuple[int, str] | None = None  # when, in nanoseconds, and what
        self.is_secret = False  # the store is encrypted, so no name or content may come here

    def error(self, message: str) -> None:
        self.note_error(message)
        self(message)

    def take_warnings(self) -> None:
        """Those that the store gives through Python's logging, as when it has healed a read."""
        logging.getLogger("squashfs_py").addHandler(_Forward(self))

    def note_error(self, message: str) -> None:
        """For `sqstore status`. Of a traceback, it keeps the two ends."""
        first, *more = message.splitlines()
        self.last_error = time.time_ns(), " ".join([first, *more[-1:]])

    def __call__(self, message: str) -> None:
        text = "\n".join(map(printable, f"{printable(self._point)}: {message}".splitlines()))
        with suppress(OSError):
            if not self._path:
                print(f"sqmount: {text}", file=sys.stderr, flush=True)
                return
            with self.open() as file:
                file.write(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {text}\n")

    def open(self) -> TextIO:
        os.makedirs(os.path.dirname(self._path), 0o700, exist_ok=True)
        if os.path.isfile(self._path) and os.path.getsize(self._path) > _MAX_SIZE:
            os.replace(self._path, f"{self._path}.1")
        return open(os.open(self._path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600), "a", encoding="utf-8")
