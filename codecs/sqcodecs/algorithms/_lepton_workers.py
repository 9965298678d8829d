"""Runs Lepton in other processes, at most one for each core.

Its binding holds the GIL for a whole picture, which would stop a mount for seconds. And a picture can take
hundreds of megabytes to decode, or crash the library; neither should hit the caller.
"""

import atexit
import os
import socket
import subprocess
import sys
import threading
from contextlib import suppress

from .. import children
from ..errors import UnavailableCodecError
from ..parallel import core_count
from . import _lepton_worker
from ._lepton_worker import ANSWER, REQUEST

_NO_SIGNAL = getattr(socket, "MSG_NOSIGNAL", 0)  # a program may have chosen to die of SIGPIPE
_PATIENCE = 600  # seconds; a worker that is stopped or stuck uses no CPU time, so its own limit never ends it


class _Worker:
    def __init__(self) -> None:
        paths = [os.path.abspath(path) for path in sys.path]
        self.socket, theirs = socket.socketpair()
        self.socket.settimeout(_PATIENCE)
        with theirs:
            theirs.settimeout(None)
            try:
                self._process = subprocess.Popen(
                    [sys.executable or "", "-I", "-S", _lepton_worker.__file__, *paths],
                    stdin=theirs.fileno(),
                    stdout=theirs.fileno(),
                    stderr=subprocess.DEVNULL,
                    cwd="/",
                    env=children.environment(),
                    start_new_session=True,  # Ctrl-C is for the caller to handle
                )
            except BaseException:
                self.socket.close()
                raise

    def ask(self, decoding: bool, data: bytes, most: int) -> bytes:
        self.socket.sendall(REQUEST.pack(decoding, len(data), most) + data, _NO_SIGNAL)
        size, seconds = ANSWER.unpack(self._receive(ANSWER.size))
        _spent.seconds = cpu_seconds() + seconds
        return self._receive(size)

    def end(self) -> None:
        self.socket.close()
        self._process.kill()
        self._process.wait()

    def _receive(self, size: int) -> bytes:
        data = bytearray()
        while len(data) < size:
            if not (more := self.socket.recv(min(size - len(data), 1 << 20))):
                raise ConnectionResetError
            data += more
        return bytes(data)


_idle: list[_Worker] = []
_turns = threading.Semaphore(core_count())
_spent = threading.local()


def cpu_seconds() -> float:
    """What workers have used for this thread, which no clock of the process shows."""
    return getattr(_spent, "seconds", 0.0)


def call(decoding: bool, data: bytes, most: int) -> bytes:
    """Empty if Lepton refuses the data, or makes over `most` bytes. A worker's death says nothing about the data."""
    with _turns:
        try:
            return _ask_any(decoding, data, most)
        except ConnectionError:
            trouble = "crashed, ran out of memory or cannot be loaded"
        except TimeoutError:
            trouble = "does not answer"
        except OSError as error:  # which callers would take for a fault of the file that they read or write
            trouble = f"cannot be started: {error.strerror}"
    raise UnavailableCodecError(f"the JPEG library lepton_jpeg_python {trouble}")


def _ask_any(decoding: bool, data: bytes, most: int) -> bytes:
    while True:
        try:
            worker, is_new = _idle.pop(), False
        except IndexError:
            worker, is_new = _Worker(), True
        try:
            answer = worker.ask(decoding, data, most)
        except BaseException as error:
            worker.end()
            if is_new or not isinstance(error, ConnectionError):  # an old one may just have tired of waiting
                raise
        else:
            _idle.append(worker)
            return answer


@atexit.register
def _end_all() -> None:
    with suppress(IndexError):
        while True:
            _idle.pop().end()


def _start_afresh() -> None:
    global _turns
    _turns = threading.Semaphore(core_count())
    while _idle:
        _idle.pop().socket.close()


os.register_at_fork(after_in_child=_start_afresh)
