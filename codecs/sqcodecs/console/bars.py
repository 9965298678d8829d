"""Progress bars."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_DELAY = 0.3  # seconds; short work shows no bar


@contextmanager
def progress(description: str, total: int | None, unit: str = "B") -> Iterator[Callable[[int], None]]:
    """Yield `advance(n)`, which any thread may call. The bar is on stderr, and only if that is a terminal.

    It has no colour, so NO_COLOR always holds.
    """
    if sys.stderr is None or not sys.stderr.isatty():
        yield lambda amount: None
        return

    from threading import RLock

    from tqdm import tqdm

    from .text import printable

    columns, rows = _terminal_size()
    lock = RLock()
    tqdm.set_lock(lock)  # its own would import multiprocessing
    tqdm.monitor_interval = 0  # no thread of its own, so a command may fork afterwards
    with tqdm(
        desc=printable(description),
        total=total,
        unit=unit,
        unit_scale=unit == "B",
        unit_divisor=1024,
        miniters=1,
        delay=_DELAY,
        leave=False,
        ncols=columns - 1,
        nrows=rows,
    ) as bar:

        def advance(amount: int) -> None:
            with lock:
                bar.update(amount)

        yield advance


def _terminal_size() -> tuple[int, int]:
    """Some terminals report no size, and tqdm would then draw nothing."""
    try:
        columns, rows = os.get_terminal_size(sys.stderr.fileno())
    except OSError:
        columns = rows = 0
    return columns or 80, rows or 24
