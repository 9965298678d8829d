"""The memory of `cm`, bounded for the whole process however many threads and dictionaries there are."""

import mmap
import os
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import ModuleType

from ..parallel import core_count

_SPARE_PRIMERS = 1  # beyond one for each core, counted at full size
_PRIMED_PER_BYTE = 136  # of a dictionary, rounded up to a power of two
_PRIMER_SLACK = 4 << 20  # its tables end within large pages


class _Primer:
    def __init__(self, weight: int) -> None:
        self.weight = weight  # the bytes that priming touches
        self.users = 0
        self.priming = threading.Lock()
        self.memory: mmap.mmap | None = None


class Memory:
    """One call runs for each core, and so there are no more workspaces than that. The others wait in line."""

    def __init__(self, cores: int) -> None:
        self._cores = cores
        self._lock = threading.Lock()
        self._line: deque[threading.Event] = deque()  # the first `cores` of them are running
        self._idle_workspaces: list[mmap.mmap] = []
        self._primers: dict[bytes, _Primer] = {}  # by the dictionary's content, the latest used last

    @contextmanager
    def model(
        self, module: ModuleType, dictionary: bytes | None
    ) -> Iterator[tuple[mmap.mmap, mmap.mmap | None]]:
        """Wait for a turn, then lend a workspace and the dictionary's primer."""
        with self._turn(), self._primer(module, dictionary) as primer:
            workspace = self._take_workspace() or _allocate(module.sizes()[1])
            try:
                yield workspace, primer
            finally:
                self._idle_workspaces.append(workspace)

    @contextmanager
    def room(self) -> Iterator[None]:
        """Wait for a turn, and free its workspace for other work that needs as much. That must not call cm."""
        with self._turn():
            self._take_workspace()
            yield

    @contextmanager
    def _turn(self) -> Iterator[None]:
        ticket = threading.Event()
        try:
            with self._lock:
                self._line.append(ticket)
                must_wait = len(self._line) > self._cores
            if must_wait:
                ticket.wait()
            yield
        finally:  # Ctrl-C may come at any point above
            with self._lock, suppress(ValueError):
                self._line.remove(ticket)
                if len(self._line) >= self._cores:
                    self._line[self._cores - 1].set()

    def _take_workspace(self) -> mmap.mmap | None:
        with self._lock:
            return self._idle_workspaces.pop() if self._idle_workspaces else None

    @contextmanager
    def _primer(self, module: ModuleType, dictionary: bytes | None) -> Iterator[mmap.mmap | None]:
        if dictionary is None:
            yield None
            return
        size = module.sizes()[0]
        with self._lock:
            primer = self._primers.pop(dictionary, None)
            if primer is None:
                weight = (_PRIMED_PER_BYTE << (len(dictionary) - 1).bit_length()) + _PRIMER_SLACK
                primer = _Primer(min(weight, size))
                self._shrink_primers((self._cores + _SPARE_PRIMERS) * size - primer.weight)
            self._primers[dictionary] = primer
            primer.users += 1
        try:
            with primer.priming:
                if primer.memory is None:
                    memory = _allocate(size)
                    module.prime(dictionary, memory, module.best_set())
                    primer.memory = memory
            yield primer.memory
        finally:
            with self._lock:
                primer.users -= 1

    def _shrink_primers(self, limit: int) -> None:
        """One that is in use stays, as dropping it would free nothing. There is room for all of those."""
        excess = sum(primer.weight for primer in self._primers.values()) - limit
        for dictionary, primer in list(self._primers.items()):
            if excess > 0 and not primer.users:
                excess -= self._primers.pop(dictionary).weight


def _allocate(size: int) -> mmap.mmap:
    """Zeroed memory that costs nothing until it is touched."""
    memory = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
    with suppress(AttributeError, OSError):  # large pages speed up the hash tables, where the system has them
        memory.madvise(mmap.MADV_HUGEPAGE)
    return memory


def _start_afresh() -> None:
    global shared
    shared = Memory(core_count())


shared = Memory(core_count())
if hasattr(os, "register_at_fork"):  # a child inherits turns and locks, but not the threads that hold them
    os.register_at_fork(after_in_child=_start_afresh)
