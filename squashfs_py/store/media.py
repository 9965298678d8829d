"""Telling images and remote stores from folders, without loading what reads them."""

import errno
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from shlex import quote

from ..errors import StoreError
from ..host.urls import as_place, is_url, names_an_image

MANIFEST = "manifest"
MAGIC = b"sqpycopy"
_WAYS_TO_WRITE = {
    errno.ENOSPC: "free some room, and run this again",
    errno.EDQUOT: "free some room, and run this again",
    errno.EROFS: "remount it writable, or work on a copy",
}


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


def is_image(path: str) -> bool:
    """By its content. A pipe is not read."""
    return os.path.isfile(path) and _has_magic(path)


def refuse_writing(path: str) -> None:
    """For whatever is about to make or change a store's folder."""
    if is_volume(path):
        path = as_place(path)
        kind = "an image" if names_an_image(path) or os.path.isfile(path) else "a remote store"
        raise StoreError(
            f"{path}: {kind} is only read, and written by `sqstore copy`; change a store in a folder, and copy that"
        )


def refuse_url(path: str, way_out: str) -> None:
    """Where only a local path will do. Taken as one, a URL would name a folder such as `s3:`."""
    if is_url(path):
        raise StoreError(f"{as_place(path)}: a URL will not do here; {way_out}")


def warn_of_no_image(path: str, warn: Callable[[str], None]) -> None:
    """Before a store is made. It is no error, since release 0.1.0 took any name."""
    if names_an_image(path) and not is_url(path) and not os.path.lexists(path):
        warn(f"{path}: is new, and will be a folder despite its name; only `sqstore copy` makes an image")


@contextmanager
def writing_to(path: str) -> Iterator[None]:
    """If the disk is full or read-only, the error names the store and a way out, whichever file met it."""
    try:
        yield
    except OSError as error:
        if error.errno not in _WAYS_TO_WRITE or error.strerror != os.strerror(error.errno):
            raise
        raise OSError(error.errno, f"{error.strerror}; {_WAYS_TO_WRITE[error.errno]}", path) from None


def way_to_mend(path: str, *, is_past_parity: bool = False) -> str:
    """To follow a semicolon."""
    if is_volume(path):
        if is_past_parity:  # a copy would stop at the damage
            return f"copy its source to a new place, or save the rest with `sqstore extract {quote(path)} FOLDER`"
        return f"copy its source anew, or run `sqstore copy {quote(path)} FOLDER`"
    return f"run `sqstore repair {quote(path)}`"


def _has_magic(path: str) -> bool:
    with suppress(OSError), open(path, "rb") as file:
        return file.read(len(MAGIC)) == MAGIC
    return False
