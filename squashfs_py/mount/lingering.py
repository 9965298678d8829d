"""Stays awake briefly after a reply, as the next request of a busy caller is moments away.

Waking a core that has gone to sleep can cost several times what a request does, above all in a virtual machine.
"""

import select
from time import perf_counter_ns

from sqcodecs.parallel import core_count

WINDOW = 250_000  # nanoseconds
MOST_SKIPPED = 1024


class Lingering:
    """Each wait in vain doubles the number that are skipped, so an idle or overloaded machine pays next to nothing."""

    def __init__(self, device: int) -> None:
        poller = select.poll()
        poller.register(device, select.POLLIN)
        self._poll = poller.poll
        self._penalty = 0
        self._skipping = 0

    def linger(self) -> None:
        if self._skipping:
            self._skipping -= 1
            return
        poll = self._poll
        if poll(0):
            return
        if core_count() == 1:  # the caller needs it. The affinity mask can change, so this is asked again.
            self._skipping = MOST_SKIPPED
            return
        until = perf_counter_ns() + WINDOW
        while not poll(0):
            if perf_counter_ns() > until:
                self._skipping = self._penalty
                self._penalty = min(2 * self._penalty + 1, MOST_SKIPPED)
                return
        self._penalty >>= 1
