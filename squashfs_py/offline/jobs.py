"""Jobs on a store. One runs in the caller's process, or in the daemon if the store is mounted."""

import errno
import math
import select
import socket
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from importlib import import_module
from typing import NamedTuple

from sqcodecs.errors import CodecError

from ..crypto.password import Password
from ..errors import BusyError, DamagedError, MountedError, StoreError
from ..host import channel
from ..host.channel import Line, Message
from ..host.locks import current_writer
from ..store import layout
from ..store.ingest.reencode import Advance
from ..store.media import writing_to
from ..store.writable import WritableStore
from .interrupt import deferred_interrupt
from .site import POLL_SECONDS, Bars, Site

_ERRORS = DamagedError, StoreError, CodecError, MemoryError, KeyboardInterrupt  # that cross the channel


class Job(NamedTuple):
    """A function of a store, its arguments and a `Site`, which returns a report. JSON must be able to carry both.

    Other threads may be changing the store, so it looks at the index through `store.view`.
    """

    module: str
    function: str
    is_long: bool = False  # a mount runs one of these at a time, and the others beside it

    def run(self, arguments: Message, site: Site) -> Message:
        """Returns once the outcome is durable. If it is interrupted, what was done is kept."""
        function = getattr(import_module(f"{__package__}.{self.module}"), self.function)
        try:
            report: Message = function(site.store, arguments, site)
        except KeyboardInterrupt:
            site.finish()
            raise
        site.finish()
        return report


JOBS = {
    "compact": Job("rewrite.compact", "compact", is_long=True),
    "protect": Job("rewrite.protect", "protect", is_long=True),
    "recompress": Job("rewrite.recompress", "recompress", is_long=True),
    "settle": Job("rewrite.settle", "settle_in_mount", is_long=True),
    "snapshot create": Job("snapshots.lifecycle", "create"),
    "snapshot delete": Job("snapshots.lifecycle", "delete"),
}


def run_job(
    path: str, name: str, arguments: Message, bars: Bars | None = None, password: Password | None = None
) -> Message:
    with writing_to(path):
        return _run_job(path, name, arguments, bars, password or Password())


def _run_job(path: str, name: str, arguments: Message, bars: Bars | None, password: Password) -> Message:
    if password.is_given:  # a daemon needs none
        layout.try_password(path, password)
    # A daemon that has just been unmounted would drop the job. Opening the store waits for it to end.
    holder = current_writer(path)
    line = None if holder and holder.is_detached else channel.writer(path)
    if line is None:
        try:
            store = WritableStore(path, program=f"sqstore {name}", password=password)
        except BusyError as error:
            if (line := channel.writer(path)) is None:  # it may just have started, or still serve open files
                if not isinstance(error, MountedError):
                    raise
                reason = "its daemon is of an earlier release, or in another network namespace"
                raise MountedError(f"{error} ({reason}, so it cannot be asked)") from None
        else:
            with store, deferred_interrupt() as check:
                return JOBS[name].run(arguments, Site(store, check, bars))
    with line, deferred_interrupt() as check:
        return ask(line, path, {"job": name, "arguments": arguments}, bars, check)


def ask(
    line: Line,
    path: str,
    request: Message,
    bars: Bars | None = None,
    check: Callable[[], None] = lambda: None,
    seconds: float | None = None,
) -> Message:
    """The daemon's report, or its error raised here. Once `check` has raised, the daemon is asked to stop."""
    channel.ask(line, request)
    deadline = time.monotonic() + (seconds or math.inf)
    answers = select.poll()
    answers.register(line.socket, select.POLLIN)
    advance: Advance | None = None
    stage, shown = None, 0
    with ExitStack() as bar:
        while True:
            try:
                check()
            except KeyboardInterrupt:
                with suppress(OSError):
                    line.socket.shutdown(socket.SHUT_WR)
            if not answers.poll(POLL_SECONDS * 1000):
                if time.monotonic() > deadline:
                    raise OSError(errno.ETIMEDOUT, "its daemon does not answer", path)
                continue
            try:
                answer = line.receive()
            except ConnectionError:
                reason = "its daemon ended without an answer; see its log, and run this again"
                raise OSError(errno.ECONNRESET, reason, path) from None
            if "stage" not in answer:
                break
            if bars and stage != answer["stage"]:
                bar.close()
                stage, shown = answer["stage"], 0
                advance = bar.enter_context(bars(*stage))
            if advance:
                advance(answer["done"] - shown)
                shown = answer["done"]
    if "report" not in answer:
        raise _error_from(answer, path)
    report: Message = answer["report"]
    return report


def error_as_message(error: BaseException) -> Message | None:
    """None for one that nobody raises on purpose."""
    if isinstance(error, OSError):
        filename = error.filename if isinstance(error.filename, str) else None
        return {"error": "OSError", "details": [error.errno, error.strerror or str(error), filename]}
    kind = next((kind for kind in _ERRORS if isinstance(error, kind)), None)
    return {"error": kind.__name__, "details": [str(error)]} if kind else None


def _error_from(answer: Message, path: str) -> BaseException:
    if answer["error"] == "OSError":
        number, reason, filename = answer["details"]
        return OSError(number, reason, filename or path)
    return next((kind for kind in _ERRORS if kind.__name__ == answer["error"]), StoreError)(
        *answer["details"]
    )
