"""Asking a store's daemons, the mount table and the lock, without making anyone save or wait."""

from contextlib import suppress
from typing import Any

from ...crypto.password import Password
from ...errors import DamagedError
from ...host import channel
from ...host.backend import RemoteError
from ...host.channel import Message
from ...host.locks import Holder, current_writer, left_unsaved
from ...host.mount_table import FILESYSTEM_TYPE, Mount, is_dead, mounts
from ...host.urls import resolved, status_of
from ...store import key_files, layout
from ...store.media import is_volume
from ...store.store import Store
from ..jobs import ask
from .backlog import FIGURES, backlog

_PATIENCE_SECONDS = 5.0  # for what a daemon knows by heart


def gather_status(path: str, password: Password | None = None) -> dict[str, Any]:
    """A figure that cannot be had is None."""
    password, is_folder = password or Password(), not is_volume(path)
    if is_folder:
        layout.require_store(path)
        if password.is_given:  # a daemon answers without one
            layout.try_password(path, password)
    status: dict[str, Any] = {"store": resolved(path), "mounts": [], "writer": None, "unsaved": False}
    status |= {"unsaved_bytes": 0, **dict.fromkeys(FIGURES), "work": [], "last_error": None, "damaged": False}
    status["encrypted"] = key_files.is_encrypted(path)
    daemons = _ask_daemons(path)
    status["mounts"] = _mounts(status["store"], daemons)
    errors = [each["last_error"] for each in daemons.values() if each.get("last_error")]
    status["last_error"] = max(errors, key=lambda error: error["time_ns"], default=None)
    healed = [each.get("healed", {}) for each in daemons.values()]
    own = next((each for each in daemons.values() if not each["read_only"]), None)
    if writer := current_writer(path) if is_folder else None:
        status["writer"] = {"program": writer.program, "process": writer.process}
        status |= {"unsaved": None, "unsaved_bytes": None}
    elif is_folder and _has_lost_changes(path):
        _note_error(status, "its last writer ended before it could save; check the newest files")
    try:
        if own and own["state"] == "serving":
            status |= {key: own[key] for key in ("unsaved", "unsaved_bytes", "work")}
            if line := channel.writer(path):
                with line:
                    status |= ask(line, path, {"job": "backlog"})
        elif not own and _may_read_beside(writer):
            with Store(path, password=password) as store:
                status |= backlog(store) | {"encrypted": store.key is not None}
                healed.append(store.parity.findings.healed)
    except DamagedError as error:
        status["damaged"] = True
        _note_error(status, str(error).removeprefix(f"{path}: "))
    except RemoteError as error:
        if not status["mounts"]:
            raise
        _note_error(status, str(error.strerror))
    sectors = {name: count for each in healed for name, count in each.items()}
    status["healed"] = [{"file": name, "sectors": count} for name, count in sorted(sectors.items())]
    if is_folder:
        status["stored_bytes"] = layout.size_on_disk(path)
    return status


def _ask_daemons(path: str) -> dict[str, Message]:
    """By the device of each one's mount."""
    found = {}
    for address, line in channel.daemons(path):
        known = {"process": line.process or None, "read_only": not address.writes}
        with line:
            try:
                answer = ask(line, path, {"job": "status"}, seconds=_PATIENCE_SECONDS)
                found[address.device] = answer | known | {"state": "serving"}
            except TimeoutError:
                found[address.device] = known | {"state": "silent"}
            except OSError:  # it has just ended, or is someone else's
                if address.writes and current_writer(path):
                    raise
    return found


def _mounts(store: str, daemons: dict[str, Message]) -> list[dict[str, Any]]:
    found, unlisted = [], dict(daemons)
    for mount in mounts():
        if mount.type == FILESYSTEM_TYPE and (mount.device in daemons or _is_left_of(store, mount)):
            daemon = daemons.get(mount.device) or {"state": "dead" if is_dead(mount.point) else "unreachable"}
            found.append(_described(daemon | {"point": mount.point, "read_only": mount.read_only}))
            unlisted.pop(mount.device, None)
    return found + [_described(daemon | {"state": "detached"}) for daemon in unlisted.values()]


def _is_left_of(store: str, mount: Mount) -> bool:
    """By its name alone, unless its daemon says that it has another store, which had that name."""
    others = (each for each in channel.addresses() if each.store != channel.identity(status_of(store)))
    return mount.source == store and all(each.device != mount.device for each in others)


def _described(mount: Message) -> dict[str, Any]:
    return {key: mount.get(key) for key in ("point", "read_only", "state", "process", "autosnap_seconds")}


def _may_read_beside(writer: Holder | None) -> bool:
    """A reader would keep one of our own jobs from returning any space."""
    return not (writer and writer.program.startswith(("sqstore", "sqmount -u")))


def _has_lost_changes(path: str) -> bool:
    with suppress(OSError, DamagedError):
        return left_unsaved(path)
    return False


def _note_error(status: dict[str, Any], message: str) -> None:
    status["last_error"] = {"time_ns": None, "message": message}
