"""A mount point stands for its store, and a path in a mount for that path in the store."""

import os
from contextlib import suppress
from typing import NamedTuple

from ..errors import StoreError
from ..host import channel
from ..host.mount_table import Mount, mount_around
from ..host.urls import HIDDEN, as_place, is_url, status_of
from ..index.rows import MAX_NUMBER
from ..store import layout
from ..store.media import is_volume
from ..store.past.catalog import FOLDER_NAME
from .jobs import ask


class Place(NamedTuple):
    store: str
    path: str  # in the store; empty for its top
    mount: Mount

    def path_of(self, typed: str) -> str:
        """A path as in the store, from this place. If there is none such, it may be one that leads into the mount."""
        path = os.path.join(self.path, typed)
        shown = os.path.join(self.mount.point, os.path.relpath(f"/{path.lstrip('/')}", self.mount.root))
        if os.path.lexists(shown) or (not os.path.isabs(typed) and self._has(os.getcwd())):
            return path
        folder, name = os.path.split(typed)
        real = os.path.join(os.path.realpath(folder), name)
        return _inside(self.mount, real) if self._has(os.path.normpath(real)) else path

    def snapshot_and_path(self, path: str) -> tuple[str | None, str]:
        """Splits what `path_of` gave. The snapshot is None for the live tree, and empty for the folder of all."""
        if FOLDER_NAME not in path.split("/") or not self._shows_snapshots():
            return None, path
        top, name, rest = [*os.path.normpath(f"/{path.lstrip('/')}")[1:].split("/", 2), "", ""][:3]
        slash = "/" * path.endswith("/")
        return (name, rest and rest + slash) if top == FOLDER_NAME else (None, os.path.normpath(path) + slash)

    def _shows_snapshots(self) -> bool:
        """Rather than a real entry of that name. Their nodes lie above all inodes."""
        inside = os.path.join(self.mount.point, FOLDER_NAME) if self.mount.root == "/" else self.mount.point
        with suppress(OSError):
            return os.lstat(inside).st_ino > MAX_NUMBER
        return False

    def _has(self, real: str) -> bool:
        return mount_around(real) == self.mount


def place_of(real: str, mount: Mount) -> Place | None:
    """Of a path without links, in one of our mounts. None if it is missing, or is a store that is kept there."""
    if real != mount.point and (not os.path.lexists(real) or _is_store(real)):
        return None
    return Place(_store_of(mount), _inside(mount, real), mount)


def _inside(mount: Mount, path: str) -> str:
    return os.path.join(mount.root, path[len(mount.point) :].lstrip("/")).strip("/")


def _is_store(path: str) -> bool:
    try:
        if not is_volume(path):
            layout.require_store(path)
    except (OSError, StoreError):
        return False
    return True


def _store_of(mount: Mount) -> str:
    """The table has the name that the store had when it was mounted, and whoever mounts can claim any."""
    addresses = [each for each in channel.addresses() if each.device == mount.device]
    store = as_place(mount.source)
    if addresses and not any(_is_at(each, store) for each in addresses):
        store = next(filter(None, (_ask_where(each, mount) for each in addresses)), "")
        if not store:
            raise StoreError(
                f"{mount.point}: its store is no longer at {mount.source}; name the store itself"
            )
    if is_url(store) and HIDDEN in store:
        raise StoreError(f"{mount.point}: its store's address holds credentials; name the store itself")
    with suppress(FileNotFoundError):  # opening it says so
        if mount.user not in channel.users_of(status_of(store)):
            raise StoreError(
                f"{mount.point}: was mounted by another user than its store's owner; name the store itself"
            )
    return store


def _is_at(address: channel.Address, store: str) -> bool:
    try:
        return channel.identity(status_of(store)) == address.store
    except PermissionError:
        return True  # opening it says so
    except OSError:
        return False


def _ask_where(address: channel.Address, mount: Mount) -> str:
    if line := channel.connect(address, {0, mount.user}):
        with line:
            store = str(ask(line, mount.point, {"job": "where"}, seconds=channel.PATIENCE_SECONDS)["store"])
        if _is_at(address, store):
            return store
    return ""
