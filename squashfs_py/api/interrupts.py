"""A signal's handler may raise at any step of the main thread, also between two that must not come apart."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_held: list[tuple[Callable[[int, Any], object], int]] = []


def is_interrupted() -> bool:
    """Whether this thread is holding back a KeyboardInterrupt, so that it had better stop waiting."""
    is_main = threading.current_thread() is threading.main_thread()
    return is_main and any(handler is signal.default_int_handler for handler, _ in _held)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """The handlers of SIGINT and SIGTERM run once the block has ended."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    with ExitStack() as afterwards:
        afterwards.callback(_release)
        for number in signal.SIGINT, signal.SIGTERM:
            if callable(handler := signal.getsignal(number)):
                afterwards.callback(signal.signal, number, handler)
                signal.signal(number, lambda number, _, handler=handler: _held.append((handler, number)))  # type: ignore[misc]
        yield


def _release() -> None:
    held, _held[:] = _held[:], []
    for handler, number in held:
        handler(number, None)
