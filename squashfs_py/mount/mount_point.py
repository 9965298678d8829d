"""Checks on a mount point, made before anything can hang."""

import os
from collections.abc import Callable
from contextlib import suppress
from shlex import quote
from stat import S_ISDIR

from ..errors import StoreError
from ..host.locks import left_unsaved
from ..host.mount_table import FILESYSTEM_TYPE, is_dead, mount_at
from ..host.urls import is_url
from . import attaching
from .errors import MountError


def resolve(point: str) -> str:
    """The path as the kernel lists it. Works on a dead mount too."""
    return os.path.realpath(point)


def is_inside(path: str, folder: str) -> bool:
    return os.path.commonpath([path, folder]) == folder


def prepare(store: str, point: str, *, nonempty: bool, warn: Callable[[str], None]) -> None:
    """Refuse a mount point that will not do, and clear a dead mount from it. Both paths are resolved."""
    if point == attaching.DEVICE:  # how mount.fuse3 hands over a mount that it made itself
        raise MountError(
            "drop_privileges is not supported; run `umount` on the mount point, and use setuid=USER"
        )
    if not is_url(store) and (is_inside(store, point) or is_inside(point, store)):
        raise MountError(
            f"{point}: the store and the mount point lie inside one another; keep them side by side"
        )
    mount = mount_at(point)
    if mount and mount.type == FILESYSTEM_TYPE and is_dead(point):
        attaching.unmount(point, lazily=True)
        loss = ""
        with suppress(OSError, StoreError):
            if not mount.read_only and left_unsaved(mount.source):
                loss = "; its last changes are lost, so check the newest files"
        warn(f"{point}: cleared a mount whose daemon had died{loss}")
        mount = mount_at(point)
    if mount and mount.type != "autofs":
        command = "sqmount -u" if mount.type == FILESYSTEM_TYPE else "umount"
        raise MountError(
            f"{point}: {mount.source} is mounted there; run `{command} {quote(point)}`, or pick another folder"
        )
    try:
        status = os.stat(point)
    except FileNotFoundError:
        raise MountError(f"{point}: no such mount point; make it with `mkdir -p {quote(point)}`") from None
    if not S_ISDIR(status.st_mode):
        raise MountError(f"{point}: the mount point is not a folder; name an empty folder")
    if not nonempty and os.listdir(point):
        raise MountError(
            f"{point}: the mount point is not empty; pick an empty folder, or hide its files with -o nonempty"
        )
    if not os.access(point, os.W_OK) and os.geteuid() != 0:
        raise MountError(f"{point}: you may not write to the mount point; pick a folder of your own")
