"""The kernel driver: speaks the FUSE protocol on /dev/fuse.

One thread answers all that it can at once. A call that would have to wait is made again by a helper thread,
except for a sync, as `relay.py` explains.

Round trips cost more than Python does, so these are saved:

- Names, attributes, listings and pages are cached without expiry, since every change comes through the kernel.
  Only the names of snapshots are not.
- READDIRPLUS saves a LOOKUP for each entry, and reads and writes come 1 MiB at a time.
- There is no OPENDIR, no FLUSH for a reader, and under `ro` no OPEN.
- Filling a small file's pages as it is opened saves its READ, and the GETATTR after that.
- Clearing setuid bits and capabilities here saves a GETXATTR for each write.

Those that are left to a walk through the tree are mostly answered by C, from what `prepared.py` has made ready.
"""

import errno
import os
import threading
from collections.abc import Callable
from functools import partial

from ..vfs.filesystem import Vfs
from ..vfs.snapshot_folder import FOLDER
from ..vfs.waiting import WouldBlock
from . import attaching, helpers, serving, signals
from . import protocol as p
from .counters import counters
from .failures import Failures
from .handlers import Handler, by_opcode
from .handlers.connection import Connection
from .handlers.mount import MAX_WRITE
from .helpers import Call, Helpers, Later, Reply
from .options import MountOptions
from .prepared import Prepared
from .relay import Relay

_DEFERRED = WouldBlock()
_BULK = 1 << 16
_OPCODE_LIMIT = 64
_READ = p.OPCODES["READ"]
_NO_REPLY = (p.OPCODES["FORGET"], p.OPCODES["BATCH_FORGET"], p.OPCODES["INTERRUPT"])
_NAMES = {opcode: name for name, opcode in p.OPCODES.items()}
# What may be asked about a node in `.snapshots`. That of a copy is its source.
_HARMLESS = (
    "LOOKUP FORGET GETATTR READLINK OPEN READ LSEEK COPY_FILE_RANGE FLUSH RELEASE FSYNC IOCTL STATFS "
    "GETXATTR LISTXATTR OPENDIR READDIR READDIRPLUS RELEASEDIR FSYNCDIR"
).split()
_CHANGING = frozenset(opcode for opcode, name in _NAMES.items() if name not in _HARMLESS)


def serve(
    vfs: Vfs, store: str, point: str, options: MountOptions, failures: Failures, on_ready: Callable[[], None]
) -> None:
    """Mount, and return once unmounted. A signal to stop unmounts."""
    stop = serving.stop_on_signals()
    session = _Session(vfs, point, attaching.mount(store, point, options), failures)
    serving.run(session, point, stop, on_ready, partial(attaching.unmount, point, lazily=True))


class _Session:
    def __init__(self, vfs: Vfs, point: str, device: int, failures: Failures) -> None:
        self.unmounted = False
        self._vfs = vfs
        self._device = device
        self._failures = failures
        self._counts = [0] * _OPCODE_LIMIT
        self._helpers = Helpers(lambda call, outcome: self._answer(call.opcode, call.unique, outcome))
        vfs.patience.is_given_up = self._helpers.is_given_up
        vfs.patience.may_wait_long = self._helpers.may_wait_long
        self._answering = threading.Lock()
        self._relay = Relay(device, vfs.patience)
        connection = Connection(vfs, self._helpers, self._notify, self._counters)
        connection.pages.lookout.attach(point)
        self._prepared = Prepared(connection, self._counts)
        handlers = by_opcode(connection)
        self._handlers: list[Handler] = [
            handlers.get(opcode, _not_offered) for opcode in range(_OPCODE_LIMIT)
        ]

    def run(self) -> None:
        self._relay.run(self._receive)

    def _receive(self) -> None:
        buffer = memoryview(bytearray(MAX_WRITE + 8192))
        counts, handlers, unpack = self._counts, self._handlers, p.IN_HEADER.unpack_from
        receive, follow_ups = self._prepared.receiver(self._device, buffer), self._prepared.follow_ups
        lingers = False
        reply: bytes | None = None
        outcome: Reply | Exception
        while True:
            try:
                request = buffer[: receive(reply, lingers)]
            except OSError as error:
                reply = None
                if error.errno in (errno.ENOENT, errno.EAGAIN):  # the caller gave up
                    continue
                self.unmounted = error.errno == errno.ENODEV
                return
            _, opcode, unique, node, _, _, caller = unpack(request)
            opcode = opcode if opcode < _OPCODE_LIMIT else 0
            counts[opcode] += 1
            reply, lingers = None, False
            if node >= FOLDER and opcode in _CHANGING:
                self._answer(opcode, unique, errno.EROFS)
                continue
            with self._answering:
                try:
                    outcome = handlers[opcode](node, request)
                except WouldBlock:
                    outcome = _DEFERRED
                except Exception as error:
                    outcome = error
                # Codecs need the core for bulk work.
                lingers = len(request) < _BULK and opcode != _READ
                if type(outcome) is bytes and opcode not in follow_ups:
                    reply = outcome
                    continue
                ends_on = signals.FATAL
                if outcome is _DEFERRED:
                    outcome, ends_on = self._again(opcode, node, request)
                own_call = None
                if type(outcome) is not Later:
                    self._answer(opcode, unique, outcome)
                elif outcome.kind == helpers.SYNCING and self._relay.claim():
                    own_call = Call(opcode, unique, node, caller, ends_on), outcome
                else:
                    self._helpers.take(Call(opcode, unique, node, caller, ends_on), outcome)
                    lingers = False
                if opcode in follow_ups:
                    follow_ups[opcode](node)
            if own_call:
                self._helpers.make_here(*own_call, self._relay)
                self._relay.resume()

    def end(self) -> None:
        """After this, nothing more reaches the vfs."""
        self._helpers.give_up_all()
        with self._answering:
            self._prepared.end()
            self._handlers[:] = [
                _ignored if opcode in _NO_REPLY else _too_late for opcode in range(_OPCODE_LIMIT)
            ]
        self._relay.end()
        self._helpers.join()

    def _again(self, opcode: int, node: int, request: memoryview) -> tuple[Later, int]:
        """The same call for a thread that may wait, and the signals that end its wait."""
        kind, ends_on = serving.wait_of(_NAMES[opcode])
        work = partial(self._handlers[opcode], node, memoryview(request.tobytes()))
        return Later(kind, work, len(request) if kind == helpers.WRITING else 0), ends_on

    def _answer(self, opcode: int, unique: int, reply: Reply | Exception) -> None:
        if isinstance(reply, Exception):
            reply = self._failures.errno_for(reply, _NAMES[opcode])
            if opcode in _NO_REPLY:
                return
        try:
            if isinstance(reply, int):
                os.write(self._device, p.OUT_HEADER.pack(16, -reply, unique))
            elif reply is not None and not isinstance(reply, Later):
                pieces = reply if isinstance(reply, list) else [reply]
                os.writev(self._device, [p.OUT_HEADER.pack(16 + sum(map(len, pieces)), 0, unique), *pieces])
        except OSError:
            return  # the caller, or the mount, is gone

    def _notify(self, code: int, body: bytes) -> None:
        try:
            os.writev(self._device, (p.OUT_HEADER.pack(16 + len(body), code, 0), body))
        except OSError:
            return  # the kernel has nothing cached to act on

    def _counters(self) -> bytes:
        return counters(self._vfs, {name: self._counts[opcode] for name, opcode in p.OPCODES.items()})


def _too_late(node: int, request: memoryview) -> Reply:
    return errno.ENOTCONN


def _ignored(node: int, request: memoryview) -> Reply:
    return None


def _not_offered(node: int, request: memoryview) -> Reply:
    """The kernel then does without, or does the job itself, as with locks."""
    return errno.ENOSYS
