"""Settings for a process that does nothing but work on a store. Never for a program that merely imports us."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
# By default glibc hands each freed chunk back to the kernel, and faulting it in again costs more than decoding it.
_GENEROUS = 16 << 20, 64 << 20
_FRUGAL = 3 << 19, 8 << 20  # an ordinary chunk still stays in the heap

_glibc: Any = None  # in a process that has been tuned


def tune_process() -> None:
    """Call before starting threads."""
    global _glibc
    sys.setswitchinterval(0.0005)  # how long a request can wait behind Python work in the background
    gc.freeze()
    # The index's rows hold no cycles, and are slow to search for them. So no other cycle may hold a chunk.
    gc.set_threshold(100_000, 50, 1000)
    import ctypes

    libc = ctypes.CDLL(None)
    if hasattr(libc, "mallopt") and hasattr(libc, "malloc_trim"):
        _glibc = libc
        libc.mallopt(_M_ARENA_MAX, 1)  # one heap for all threads keeps what it holds on to small
        _keep(*_GENEROUS)


@contextmanager
def frugal_heap() -> Iterator[None]:
    """For slow encoding, whose tables come in many sizes and would leave the heap full of gaps."""
    _keep(*_FRUGAL)
    try:
        yield
    finally:
        _keep(*_GENEROUS)


def _keep(largest_block: int, most_unused: int) -> None:
    if _glibc:
        _glibc.mallopt(_M_MMAP_THRESHOLD, largest_block)
        _glibc.mallopt(_M_TRIM_THRESHOLD, most_unused)
        _glibc.malloc_trim(0)
