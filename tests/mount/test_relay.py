"""The thread that receives makes a sync itself, and yet no request waits for that."""

import os
import threading
from queue import SimpleQueue

import pytest

from squashfs_py.mount.relay import Relay
from squashfs_py.vfs.waiting import Patience, WouldBlock


class Rig:
    """Requests are bytes in a pipe: `s` waits to be let go, and anything else is answered at once."""

    def __init__(self):
        self.device, self.kernel = os.pipe()
        self.patience = Patience()
        self.relay = Relay(self.device, self.patience)
        self.disk = threading.Semaphore(0)
        self.events = SimpleQueue()
        self.thread = threading.Thread(target=self.relay.run, args=(self.receive,), daemon=True)
        self.thread.start()

    def ask(self, request):
        os.write(self.kernel, request)
        return self.next()

    def next(self):
        return self.events.get(timeout=20)

    def receive(self):
        while request := os.read(self.device, 1):
            if request == b"s" and self.relay.claim():
                with self.relay:
                    self.note()
                    self.disk.acquire()
                self.note()
                self.relay.resume()
            else:
                self.note()

    def note(self):
        try:
            self.patience.before_waiting()
            self.events.put((threading.get_ident(), "may wait"))
        except WouldBlock:
            self.events.put((threading.get_ident(), "receives"))


@pytest.fixture
def rig():
    rig = Rig()
    yield rig
    os.close(rig.kernel)
    rig.thread.join(20)
    assert not rig.thread.is_alive()
    os.close(rig.device)


def test_a_lone_caller_is_served_by_one_thread(rig):
    first, _ = rig.ask(b"a")
    for _ in range(3):
        assert rig.ask(b"s") == (first, "may wait")
        rig.disk.release()
        assert rig.next() == (first, "receives")
    assert rig.ask(b"a") == (first, "receives")


def test_a_request_during_a_sync_makes_the_threads_change_places(rig):
    for _ in range(3):
        while (event := rig.ask(b"s"))[1] != "may wait":  # the other is not back yet
            pass
        other, role = rig.ask(b"a")
        assert other != event[0] and role == "receives"
        assert rig.ask(b"s") == (other, "receives")  # with nobody to stand by, it may not wait
        rig.disk.release()
        assert rig.next() == event
        assert rig.ask(b"a") == (other, "receives")
