"""Telling images and remote stores from folders, without loading what reads them."""

import os
from contextlib import suppress
from shlex import quote

from ..errors import StoreError
from ..host.urls import as_place, is_url, names_an_image

MANIFEST = "manifest"
MAGIC = b"sqpycopy"


def is_volume(path: str) -> bool:
    """Whether it is a URL, an image, or a remote store that has been downloaded. Those are only read."""
    if is_url(path):
        return True
    if os.path.isfile(path):
        return names_an_image(path) or _has_magic(path)
    manifest = os.path.join(path, MANIFEST)
    if not os.path.isfile(manifest) or os.path.lexists(os.path.join(path, "index.db")):
        return False
    return os.path.isdir(os.path.join(path, "index")) or _has_magic(manifest)


def refuse_writing(path: str) -> None:
    """For whatever is about to make or change a store's folder."""
    if is_volume(path):
        path = as_place(path)
        kind = "an image" if names_an_image(path) or os.path.isfile(path) else "a remote store"
        raise StoreError(
            f"{path}: {kind} is only read, and written by `sqstore copy`; change a store in a folder, and copy that"
        )


def way_to_mend(path: str) -> str:
    """To follow a semicolon."""
    if is_volume(path):
        return f"copy its source anew, or run `sqstore copy {quote(path)} FOLDER`"
    return f"run `sqstore repair {quote(path)}`"


def _has_magic(path: str) -> bool:
    with suppress(OSError), open(path, "rb") as file:
        return file.read(len(MAGIC)) == MAGIC
    return False
