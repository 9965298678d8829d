"""The portable driver: libfuse 2 speaks to the kernel. docs/posix.md lists what it lacks.

As in the kernel driver, one thread answers all that it can at once, and helpers make the calls that have to wait.
"""

import errno
import os
import threading
from collections import Counter
from collections.abc import Callable
from functools import partial
from itertools import count
from typing import Any

from ..vfs.filesystem import Vfs
from ..vfs.waiting import WouldBlock
from . import helpers, libfuse
from .counters import counters
from .errors import MountError
from .failures import Failures
from .fusepy_handlers import Answer, Handlers
from .helpers import Call, Helpers, Later, Reply
from .lingering import Lingering
from .options import MountOptions
from .serving import run, stop_on_signals, wait_of


def require(options: MountOptions) -> None:
    if options.nosymfollow:
        raise MountError("libfuse 2 does not know the option nosymfollow; use --driver kernel")


def serve(
    vfs: Vfs, store: str, point: str, options: MountOptions, failures: Failures, on_ready: Callable[[], None]
) -> None:
    """Mount, and return once unmounted. A signal to stop unmounts."""
    stop = stop_on_signals()
    words = [*options.kernel_options(store), "big_writes", *(["nonempty"] if os.listdir(point) else [])]
    session = _Session(vfs, point, ",".join(words), failures)
    run(session, point, stop, on_ready, session.connection.unmount_lazily)


class _Session:
    def __init__(self, vfs: Vfs, point: str, options: str, failures: Failures) -> None:
        self.unmounted = False
        self._vfs = vfs
        self._failures = failures
        self._counts: Counter[str] = Counter()
        self._handlers = Handlers(
            vfs, lambda node: self.connection.drop_cached(node), lambda: counters(vfs, self._counts)
        )
        self._helpers = Helpers(self._finish)
        vfs.patience.is_given_up = self._helpers.is_given_up
        vfs.patience.may_wait_long = self._helpers.may_wait_long
        self._interrupt = libfuse.OnInterrupt(lambda request, unique: self._helpers.interrupt(unique))
        self._uniques = count(1)  # a request's address may be used again before its helper is done
        self._waiting: dict[int, tuple[str, int]] = {}
        self._answering = threading.Lock()
        self._is_over = False
        self.connection = libfuse.Connection(point, options, self._callback_for)
        self._handlers.lookout.attach(point)
        self._linger = Lingering(self.connection.descriptor).linger

    def run(self) -> None:
        self._vfs.patience.impatient_thread = threading.get_ident()
        self.unmounted = self.connection.serve()

    def end(self) -> None:
        self._helpers.give_up_all()
        with self._answering:
            self._is_over = True
        self._helpers.join()

    def _callback_for(self, name: str) -> Callable[..., None]:
        handler: Callable[..., Answer] = getattr(self._handlers, name)
        counts, kind, is_bulk = self._counts, name.upper(), name == "read"

        def callback(request: int, *arguments: Any) -> None:
            counts[kind] += 1
            with self._answering:
                if self._is_over:
                    return self._refuse(name, request, errno.ENOTCONN)
                try:
                    try:
                        reply, *values = handler(request, *arguments)
                    except WouldBlock:
                        return self._defer(name, request, libfuse.kept(name, arguments))
                except Exception as error:
                    return self._refuse(name, request, self._failures.errno_for(error, kind))
                reply(request, *values)
            if not is_bulk:
                self._linger()

        return callback

    def _defer(self, name: str, request: int, arguments: tuple[Any, ...]) -> None:
        lane, ends_on = wait_of(name.upper())
        call = Call(0, next(self._uniques), 0, libfuse.context_of(request)[0].pid, ends_on)
        self._waiting[call.unique] = name, request
        libfuse.on_interrupt(request, self._interrupt, call.unique)
        size = arguments[2] if lane == helpers.WRITING else 0
        self._helpers.take(call, Later(lane, partial(self._make, name, request, arguments), size))

    def _make(self, name: str, request: int, arguments: tuple[Any, ...]) -> None:
        reply, *values = getattr(self._handlers, name)(request, *arguments)
        reply(request, *values)

    def _finish(self, call: Call, outcome: Reply | Exception) -> None:
        name, request = self._waiting.pop(call.unique)
        if isinstance(outcome, Exception):
            outcome = self._failures.errno_for(outcome, name.upper())
        if isinstance(outcome, int):
            self._refuse(name, request, outcome)

    def _refuse(self, name: str, request: int, number: int) -> None:
        libfuse.reply_none(request) if name == "forget" else libfuse.reply_err(request, number)
