"""Starting the daemon, and its life from opening the store to closing it."""

import os
import signal
import sys
from collections.abc import Callable
from contextlib import suppress

from sqcodecs.console import printable
from sqcodecs.errors import CodecError

from ..crypto.password import Password
from ..errors import StoreError
from ..host import faults
from ..host.mount_table import mount_at
from ..host.tuning import tune_process
from ..host.urls import resolved
from ..store import layout
from ..store.media import is_volume, refuse_writing
from ..store.store import Store
from ..store.writable import WritableStore
from ..vfs.filesystem import Vfs
from . import attaching, kernel, mount_point
from .control import Control
from .errors import MountError
from .failures import Failures
from .log import Log, default_log_path
from .options import MountOptions
from .serving import STOP_SIGNALS

_READY = b"\0"


def mount(
    store: str,
    point: str,
    options: MountOptions,
    *,
    foreground: bool,
    warn: Callable[[str], None],
    password: Password | None = None,
) -> None:
    """Return once the mount answers; in the foreground, once it has ended and all is saved."""
    store, point = resolved(store), mount_point.resolve(point)
    password = password or Password(file=options.password_file, encrypt=options.encrypt)
    if not is_volume(store):
        layout.try_password(store, password, may_create=not options.read_only)
    else:
        if options.autosnap or options.parity is not None:
            refuse_writing(store)
        options = options._replace(read_only=True)
        if password.is_given:  # connections do not survive a fork, so it is the daemon that tries it
            password.read(store)
    mount_point.prepare(store, point, nonempty=options.nonempty, warn=warn)
    if options.driver == "fusepy":
        from . import fusepy

        fusepy.require(options)
    attaching.require_fuse(allow_other=options.allow_other)
    if options.owner.uid not in (None, os.geteuid()) and not options.allow_other:
        warn(
            f"{point}: user {options.owner.uid} will own the files, but cannot get in without -o allow_other"
        )
    if options.policy.codec:
        options.policy.codec.require_available()
    log_path = os.path.realpath(options.log) if options.log else "" if foreground else default_log_path()
    if log_path and mount_point.is_inside(os.path.realpath(log_path), point):
        if options.log:
            raise MountError(f"{log_path}: the log lies inside the mount point; put it elsewhere")
        log_path = os.devnull
    log = Log(log_path, point)
    if options.log:
        log.open().close()  # better to fail now than to lose its messages
    if foreground:
        _serve(store, point, options, password, log, _tell_systemd)
        return
    _fill_standard_descriptors()
    from_daemon, to_parent = os.pipe()
    if os.fork() == 0:
        os.close(from_daemon)
        os._exit(_run_detached(store, point, options, password, log, to_parent))
    os.close(to_parent)
    with open(from_daemon, "rb") as pipe:
        answer = pipe.read()
    if answer != _READY:
        raise MountError(
            os.fsdecode(answer) or f"{point}: the daemon died as it started; run it with -f to see why"
        )
    os.stat(point)


def _fill_standard_descriptors() -> None:
    """If we were started with one closed, the pipe would take its number, and be lost as the daemon detaches."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(descriptor)


def _run_detached(
    store: str, point: str, options: MountOptions, password: Password, log: Log, to_parent: int
) -> int:
    waiting = [to_parent]

    def answer(message: bytes) -> None:
        with suppress(OSError):
            os.write(to_parent, message)
        os.close(waiting.pop())

    def detach() -> None:
        # No sooner: autofs lets only its own process group near a mount point that it is waiting for.
        os.setsid()
        answer(_READY)

    try:
        os.chdir("/")
        null = os.open(os.devnull, os.O_RDWR)
        for descriptor in 0, 1, 2:
            os.dup2(null, descriptor)
        # Whatever else we inherited could be a pipe that someone waits on, or keep a filesystem busy.
        os.closerange(3, to_parent)
        os.closerange(to_parent + 1, 1 << 16)
        _serve(store, point, options, password, log, detach)
    except BaseException as error:
        expected = isinstance(error, StoreError | CodecError)
        message = f"{error.filename or store}: {error.strerror}" if isinstance(error, OSError) else None
        message = message or (str(error) if expected else f"{store}: {error!r}")
        if waiting:
            answer(os.fsencode(message))
        elif expected or isinstance(error, OSError) or not log.is_secret:
            log(message)
        else:
            log(faults.described(error, is_secret=True))
        return 1
    return 0


def _serve(
    path: str, point: str, options: MountOptions, password: Password, log: Log, on_ready: Callable[[], None]
) -> None:
    if options.driver == "fusepy" or (options.driver == "auto" and sys.platform != "linux"):
        from .fusepy import serve
    else:
        serve = kernel.serve
    tune_process()
    log.take_warnings()
    store = _open(path, options, password)
    log.is_secret = store.key is not None
    try:
        vfs = Vfs(store, options.policy, list_info=options.list_info, owner=options.owner)
    except BaseException:
        store.close()
        raise

    control = Control(vfs, point, log, options.autosnap)

    def ready() -> None:
        if mounted := mount_at(point):
            control.start(mounted.device)
        if vfs.writable:
            vfs.changes.store.writer_lock.announce(point)
            vfs.changes.upkeep.log = log.error
            vfs.changes.upkeep.start()
        if options.log:
            log(f"mounted {printable(path)}")
        on_ready()

    try:
        serve(vfs, path, point, options, Failures(log), ready)
    finally:
        for number in STOP_SIGNALS:
            signal.signal(number, signal.SIG_IGN)  # a second Ctrl-C must not cut the save short
        if vfs.writable:
            vfs.changes.store.writer_lock.announce_saving()
        try:
            control.stop()
        finally:
            vfs.close()
    if options.log:
        log("saved and unmounted")


def _open(path: str, options: MountOptions, password: Password) -> Store:
    if options.read_only:
        return Store(path, options.cache, at=options.snapshot, password=password)
    if os.path.isdir(path) and os.statvfs(path).f_flag & os.ST_RDONLY:
        raise MountError(f"{path}: is on a read-only medium; mount it with -o ro")
    return WritableStore(
        path, options.cache, create=True, program="sqmount", password=password, parity=options.parity
    )


def _tell_systemd() -> None:
    """For a unit of Type=notify."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        import socket

        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.sendto(b"READY=1", "\0" + address[1:] if address.startswith("@") else address)
