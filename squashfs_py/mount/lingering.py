"""Stays awake briefly after a reply, as the next request of a busy caller is moments away.

Waking a core that has gone to sleep can cost several times what a request does, above all in a virtual machine.
"""

import select
from time import perf_counter_ns

from sqcodecs.parallel import core_count

_WINDOW = 250_000  # nanoseconds
_MOST_SKIPPED = 1024


class Lingering:
    """Each wait in vain doubles the number that are skipped, so an idle or overloaded machine pays next to nothing."""

    def __init__(self, device: int) -> None:
        poller = select.poll()
        poller.register(device, select.POLLIN)
        self._poll = poller.poll
        self._has_spare_core = core_count() > 1
        self._penalty = 0
        self._skipping = 0

    def linger(self) -> None:
        if self._skipping:
            self._skipping -= 1
            return
        poll = self._poll
        if not self._has_spare_core or poll(0):
            return
        until = perf_counter_ns() + _WINDOW
        while not poll(0):
            if perf_counter_ns() > until:
                self._skipping = self._penalty
                self._penalty = min(2 * self._penalty + 1, _MOST_SKIPPED)
                return
        self._penalty >>= 1
