"""`dask` and `sqpack` as children of `fork_server.py`."""

import json
import os
import signal
import subprocess
import sys
from functools import cache
from pathlib import Path
from select import select


@cache
def _server():
    command = [sys.executable, Path(__file__).with_name("fork_server.py")]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    return subprocess.Popen(
        command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )


def _ask(request):
    print(json.dumps(request, default=str), file=_server().stdin, flush=True)
    return json.loads(_server().stdout.readline())


def end_server():
    if _server.cache_info().currsize:
        _server().communicate(timeout=30)
        _server.cache_clear()


class Forked:
    """Like a `Popen`. Its two `outputs` are files that exist."""

    def __init__(self, words, folder, environment, outputs):
        self.pid = _ask([[*map(str, words)], folder, environment, outputs])
        self.returncode = None

    def poll(self):
        if self.returncode is None:
            self.returncode = _ask(self.pid)
        return self.returncode

    def wait(self, timeout=90):
        if self.poll() is None:
            with open(os.pidfd_open(self.pid), "rb", buffering=0) as ended:
                assert select([ended], [], [], timeout)[0], "waited in vain"
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)
