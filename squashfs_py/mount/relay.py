"""Lets the thread that receives requests make a sync itself, while another stands by to receive in its place.

Handing a sync to a helper wakes that thread, and then the receiver again: together about what the disk takes.
The one that stands by is only woken if a request does arrive meanwhile. The two have then changed places.
"""

import select
import threading
from collections.abc import Callable
from contextlib import suppress

from ..vfs.waiting import Patience


class Relay:
    """Inside a `with` block the receiver may wait. It must `claim` that first, and call `resume` after."""

    def __init__(self, device: int, patience: Patience) -> None:
        self._device = device
        self._patience = patience
        self._arrivals = select.epoll()  # it watches only during a block, or every request would wake it
        self._receiving = threading.Lock()
        self._claimed = threading.Lock()

    def run(self, receive: Callable[[], None]) -> None:
        """Call `receive` on each of the two threads when its turn first comes. Returns once either call has."""
        ended = threading.Event()

        def take_part(take_turn: Callable[[], None]) -> None:
            try:
                take_turn()
                receive()
            finally:
                ended.set()

        self._receiving.acquire()
        for take_turn in self._stand_by, self._begin_turn:
            threading.Thread(target=take_part, args=(take_turn,), name="fuse", daemon=True).start()
        ended.wait()

    def claim(self) -> bool:
        """False if nobody stands by."""
        return self._claimed.acquire(blocking=False)

    def __enter__(self) -> None:
        self._patience.impatient_thread = 0
        self._receiving.release()
        with suppress(OSError):  # short of memory, others wait for this one sync
            self._arrivals.register(self._device, select.EPOLLIN | select.EPOLLONESHOT)

    def __exit__(self, *_: object) -> None:
        if self._receiving.acquire(blocking=False):
            self._begin_turn()
        with suppress(OSError):
            self._arrivals.unregister(self._device)

    def resume(self) -> None:
        """Returns when this thread is the receiver."""
        is_receiver = self._patience.impatient_thread == threading.get_ident()
        self._claimed.release()
        if not is_receiver:
            self._stand_by()

    def end(self) -> None:
        """Wait for a claim to be over, and grant no other."""
        self._claimed.acquire()

    def _stand_by(self) -> None:
        while not (self._arrivals.poll(maxevents=1) and self._receiving.acquire(blocking=False)):
            pass
        self._begin_turn()

    def _begin_turn(self) -> None:
        self._patience.impatient_thread = threading.get_ident()
