"""Thread pools. The codecs and the hash release the GIL, so threads use every core."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from sqcodecs.parallel import core_count

_NICENESS = 10


def thread_pool(name: str, jobs: int | None = None) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(jobs or core_count(), name)


def yielding_pool(name: str) -> ThreadPoolExecutor:
    """Its threads give way to others on a busy core. Only for work that seldom holds the GIL."""
    return ThreadPoolExecutor(core_count(), name, initializer=_give_way)


def _give_way() -> None:
    if sys.platform == "linux":  # elsewhere this would reach the whole process
        with suppress(OSError):
            os.nice(_NICENESS)
