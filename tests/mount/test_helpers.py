"""No kind of wait can keep another from its turn, and a signal ends the right ones."""

import errno
import os
import signal
import subprocess
import threading
from itertools import count
from queue import SimpleQueue

import pytest

from squashfs_py.mount import helpers, signals
from squashfs_py.mount.helpers import Call, Helpers, Later
from squashfs_py.vfs.waiting import Patience, WouldBlock


class Rig:
    def __init__(self):
        self.answers, self.go_on, self.patience = SimpleQueue(), threading.Event(), Patience()
        self.helpers = Helpers(lambda call, reply: self.answers.put((call.unique, reply)))
        self.patience.is_given_up = self.helpers.is_given_up
        self._uniques = count(1)

    def take(self, kind, work, size=0, caller=0, ends_on=signals.ENDING):
        self.helpers.take(Call(0, unique := next(self._uniques), 1, caller, ends_on), Later(kind, work, size))
        return unique

    def stall(self):
        self.patience.wait(self.go_on.wait)
        return b""

    def stall_long(self):
        if not self.helpers.may_wait_long():
            raise WouldBlock
        return self.stall()


@pytest.fixture
def rig():
    yield (made := Rig())
    made.go_on.set()
    made.helpers.give_up_all()
    made.helpers.join()


@pytest.mark.parametrize("stalled", [helpers.INVALIDATING, helpers.SYNCING, helpers.DESCRIBING])
@pytest.mark.parametrize("kind", [helpers.READING, helpers.WRITING])
def test_reads_and_writes_pass_any_number_of_other_waits(rig, stalled, kind):
    for _ in range(300):
        rig.take(stalled, rig.stall)
    assert (rig.take(kind, lambda: b"done"), b"done") == rig.answers.get(timeout=30)


def test_writes_that_wait_for_a_slow_codec_hold_up_neither_other_writes_nor_the_first_thread(
    rig, monkeypatch
):
    monkeypatch.setattr(helpers, "_THROTTLE_SECONDS", 1000)
    for _ in range(100):
        rig.take(helpers.WRITING, rig.stall_long, 1 << 20)
    assert (rig.take(helpers.WRITING, lambda: b"done", 1 << 20), b"done") == rig.answers.get(timeout=30)


@pytest.mark.parametrize(
    ("number", "ends_on", "ends"),
    [
        (signal.SIGINT, signals.ENDING, True),
        (signal.SIGINT, signals.FATAL, False),
        (signal.SIGHUP, signals.ENDING, False),
        (signal.SIGALRM, signals.ENDING, False),
        (signal.SIGALRM, signals.ANY, True),
    ],
)
def test_which_signals_end_a_wait(rig, monkeypatch, number, ends_on, ends):
    monkeypatch.setattr(signals, "_GRACE_SECONDS", 0)
    script = "trap : INT HUP ALRM; kill -STOP $$"  # a stopped process keeps its signals pending, as a waiting one does
    with subprocess.Popen(
        ["sh", "-c", script], preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as caller:
        try:
            os.waitpid(caller.pid, os.WUNTRACED)
            caller.send_signal(number)
            assert signals.end_the_wait(caller.pid, ends_on, 1) == ends
            for _ in range(20) if ends else ():  # more than there are threads, so some are still queued
                rig.helpers.interrupt(
                    rig.take(helpers.WRITING, rig.stall, caller=caller.pid, ends_on=ends_on)
                )
            for _ in range(20) if ends else ():
                reply = rig.answers.get(timeout=30)[1]
                assert getattr(reply, "errno", reply) == errno.EINTR
        finally:
            caller.kill()
