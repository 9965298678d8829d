"""Settings for a process that does nothing but work on a store. Never for a program that merely imports us."""

import gc
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def tune_process() -> None:
    """Call before starting threads."""
    sys.setswitchinterval(0.0005)  # how long a request can wait behind Python work in the background
    gc.freeze()
    gc.set_threshold(100_000, 50, 1000)  # the index's rows hold no cycles, and are slow to search for them
    import ctypes

    # By default glibc hands each freed chunk back to the kernel, and faulting it in again costs more than
    # decoding it. One heap for all threads keeps what it holds on to small.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 16 << 20)
        mallopt(_M_TRIM_THRESHOLD, 64 << 20)
        mallopt(_M_ARENA_MAX, 1)
