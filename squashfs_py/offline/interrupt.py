"""Ctrl-C as a request, acted on where the store is in a state fit to commit."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def deferred_interrupt() -> Iterator[Callable[[], None]]:
    """Yields a function that raises KeyboardInterrupt once SIGINT or SIGTERM has come. A second one kills."""
    asked = []

    def note(number: int, _: object) -> None:
        asked.append(number)
        signal.signal(number, signal.SIG_DFL)

    def check() -> None:
        if asked:
            raise KeyboardInterrupt

    if threading.current_thread() is not threading.main_thread():
        yield check
        return
    previous = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield check
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


@contextmanager
def interruptible(on_progress: Callable[[int], None]) -> Iterator[Callable[[int], None]]:
    """Yields a function that passes progress on, and is where Ctrl-C takes effect."""
    with deferred_interrupt() as check:

        def advance(size: int) -> None:
            on_progress(size)
            check()

        yield advance
