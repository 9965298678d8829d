"""The steps of a copy, in order."""

import os
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress

from sqcodecs.console import printable

from ...crypto.cipher import MasterKey
from ...crypto.keyring import Keyring, new_keyring
from ...crypto.password import Password, no_password
from ...errors import DamagedError, DamagedIndexError, PasswordError, UnsupportedError
from ...host.disk import Disk
from ...host.space import is_full
from ...host.threads import thread_pool
from ...host.urls import as_place, distinct
from ...index.database import FORMAT_VERSION
from ...index.rows import STRAY
from ...store.store import Store
from ...store.takeover import require_own_index
from ..check.run import Progress, no_progress
from ..either import with_or_without
from .destination import Destination, Setup
from .kinship import Kinship, RefusedError
from .needs import file_that_needs
from .places import open_destination
from .report import CopyReport
from .sending import UnreadableError
from .side import CopyDamageError, Side
from .transfer import Transfer

_CACHE = 96 << 20
_TRIES = 4


def copy(
    path: str,
    to: str,
    *,
    encrypt: bool = False,
    password: Password | None = None,
    progress: Progress = no_progress,
    jobs: int | None = None,
    disk: Disk | None = None,
) -> CopyReport:
    """It may be stopped at any point. With `encrypt`, the `password` is TO's, and FROM's too if that has one."""
    report, password = CopyReport(), password or Password()
    path, to = as_place(path), as_place(to)
    if _is_one_place(path, to):
        raise RefusedError(f"{to}: is the store itself; name another place for the copy")
    with ExitStack() as resources:
        source = _open_source(path, password, encrypt, disk, resources)
        destination = resources.enter_context(closing(open_destination(to, disk)))
        held = _open_held(source, destination, to, password, encrypt)
        key, keyring = _keys(source, held, destination, to, password, encrypt)
        if held and destination.keyring() != keyring:
            report.notes.append(f"{to} now has the passwords of {path}, and no others")
        with _blaming(source, held, to):
            kinship = Kinship(source, held) if held else None
            if kinship:
                kinship.require()
            report.is_new = held is None
            if destination.is_rewritten:
                held = kinship = None
            transfer = Transfer(source, held, kinship, report)
            setup = Setup(FORMAT_VERSION if key else transfer.version, key, keyring, transfer.percent)
            total = max(0, _live_bytes(source) - _live_bytes(held))
            report.snapshots = len(source.store.snapshots.all())
            with thread_pool("copy", jobs) as pool, progress("copying", total) as advance:
                transfer.run(destination, setup, pool, advance)
        report.bytes_sent, report.encrypted = destination.sent, key is not None
        report.parity_percent = setup.percent
    return report


@contextmanager
def _blaming(source: Side, held: Side | None, to: str) -> Iterator[None]:
    """Damage is met in code that does not know on which side it works."""
    try:
        yield
    except UnreadableError as error:
        side = source if error.in_source or not held else held
        needer = file_that_needs(source.store, error.record_id)
        side.fail(f"{error}, and {printable(needer)} needs it" if needer else error)
    except DamagedError as error:
        if isinstance(error, DamagedIndexError) and not _index_reads(source):
            source.fail(error)
        raise held.blame(error) if held else CopyDamageError(f"{to}: {error}; run the copy again") from None
    except OSError as error:
        if is_full(error):
            error.filename = error.filename or to
        raise
    except UnsupportedError as error:
        raise UnsupportedError(
            f"{source.name}: cannot be verified here, and so is not copied: {error}"
        ) from None


def _is_one_place(path: str, to: str) -> bool:
    with suppress(OSError):
        return distinct(path) == distinct(to) or os.path.samefile(path, to)
    return False


def _open_source(
    path: str, password: Password, encrypt: bool, disk: Disk | None, resources: ExitStack
) -> Side:
    def open_store(password: Password) -> Store:
        return Store(path, _CACHE, disk=disk, password=password)

    for tries_left in reversed(range(_TRIES)):
        with ExitStack() as opened:
            store = with_or_without(password, open_store) if encrypt else open_store(password)
            source = Side(opened.enter_context(store), path, None)
            if not (source.identity.is_ahead and tries_left):  # or else a copy has just written it
                resources.push(opened.pop_all())
                break
    return source


def _open_held(
    source: Side, destination: Destination, to: str, password: Password, encrypt: bool
) -> Side | None:
    """Never one that is plain where the copy should be encrypted."""
    if key := source.store.key:
        password.keys[key.fingerprint] = key  # TO may still have the passwords of an earlier day
    if not (key or encrypt) and destination.keyring():
        raise PasswordError(f"{to}: is encrypted, and {source.name} is not; add --encrypt")
    try:
        store = (
            with_or_without(password, destination.held) if key or encrypt else destination.held(no_password())
        )
    except DamagedError as error:  # which names TO, and not the store of the command
        raise CopyDamageError(str(error)) from None
    if store is None:
        return None
    if (key or encrypt) and not store.key:
        raise PasswordError(f"{to}: is not encrypted, as this copy would be; copy to a new place")
    held, source.other = Side(store, to, source.name), to
    for side in source, held:  # either way, TO would lose what it holds
        try:
            if not side.store.volume:
                require_own_index(side.store)
        except DamagedError as error:
            side.fail(error)
    return held


def _keys(
    source: Side, held: Side | None, destination: Destination, to: str, password: Password, encrypt: bool
) -> tuple[MasterKey | None, Keyring | None]:
    """TO's. Under FROM's key it gets FROM's key files: its own are not authentic, unless a password has opened them."""
    key, theirs = source.store.key, destination.keyring()
    if held and held.store.key and (key is None or key.fingerprint != held.store.key.fingerprint):
        return held.store.key, theirs
    if key or not encrypt:
        return key, source.store.keyring()
    return (theirs.key_for(password, to), theirs) if theirs else new_keyring(password, to)


def _live_bytes(side: Side | None) -> int:
    return sum(live for _, live in side.store.index.packs.items() if live != STRAY) if side else 0


def _index_reads(side: Side) -> bool:
    try:
        for table in side.store.index.tables:
            deque(table.items(), 0)
    except DamagedError:
        return False
    return True
