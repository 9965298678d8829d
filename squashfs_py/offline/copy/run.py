"""The steps of a copy, in order."""

import os
from contextlib import ExitStack, closing, suppress

from sqcodecs.console import printable

from ...crypto.cipher import MasterKey
from ...crypto.keyring import Keyring, new_keyring
from ...crypto.password import Password, no_password
from ...errors import DamagedError, DamagedIndexError, PasswordError, UnsupportedError
from ...host.disk import Disk
from ...host.threads import thread_pool
from ...host.urls import as_place, distinct
from ...index.database import FORMAT_VERSION
from ...index.rows import STRAY
from ...store.store import Store
from ..check.run import Progress, no_progress
from ..either import with_or_without
from .destination import Destination, Setup
from .kinship import Kinship, RefusedError
from .needs import file_that_needs
from .places import open_destination
from .report import CopyReport
from .sending import UnreadableError
from .side import Side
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
        key, keyring = _keys(source, destination, to, password, encrypt, report)
        held = kinship = None
        if store := destination.held(password if key else no_password()):
            held, source.other = Side(store, to, path), to
            if store.flaw:
                held.fail(store.flaw)
            kinship = Kinship(source, held)
            kinship.require()
        report.is_new = held is None
        if destination.is_rewritten:
            held = kinship = None
        try:
            transfer = Transfer(source, held, kinship, report)
            setup = Setup(FORMAT_VERSION if key else transfer.version, key, keyring, transfer.percent)
            total = max(0, _live_bytes(source) - _live_bytes(held))
            with thread_pool("copy", jobs) as pool, progress("copying", total) as advance:
                transfer.run(destination, setup, pool, advance)
        except UnreadableError as error:
            side = source if error.in_source or not held else held
            needer = file_that_needs(source.store, error.record_id)
            side.fail(f"{error}, and {printable(needer)} needs it" if needer else error)
        except DamagedIndexError as error:
            (source if not held or _is_whole(held) else held).fail(error)
        except UnsupportedError as error:
            raise UnsupportedError(
                f"{path}: cannot be verified here, and so is not copied: {error}"
            ) from None
        report.bytes_sent, report.encrypted = destination.sent, key is not None
        report.parity_percent = setup.percent
        report.snapshots = sum(bool(name) for _, (_, name) in source.store.index.snapshots.items())
    return report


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


def _keys(
    source: Side, destination: Destination, to: str, password: Password, encrypt: bool, report: CopyReport
) -> tuple[MasterKey | None, Keyring | None]:
    """TO's."""
    key, theirs = source.store.key, destination.keyring()
    if key and (ours := source.store.keyring()):
        password.keys[key.fingerprint] = key  # TO may still have the passwords of an earlier day
        if theirs is None or theirs.fingerprint == key.fingerprint:
            if theirs and theirs.generation > ours.generation:
                report.notes.append(f"{to} keeps its own passwords, which were changed more often")
                return key, theirs
            return key, ours
    if theirs and not (key or encrypt):
        raise PasswordError(f"{to}: is encrypted, and {source.name} is not; add --encrypt")
    if theirs:
        return theirs.key_for(password, to), theirs
    return new_keyring(password, to) if encrypt else (None, None)


def _live_bytes(side: Side | None) -> int:
    return sum(live for _, live in side.store.index.packs.items() if live != STRAY) if side else 0


def _is_whole(side: Side) -> bool:
    with suppress(DamagedError):
        return all(sum(1 for _ in table.items()) >= 0 for table in side.store.index.tables)
    return False
