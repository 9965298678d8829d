"""The files that `sqstore` writes on request."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

from sqcodecs.output.file import open_named

from ..host.urls import is_url
from ..store.media import refuse_url


def refuse_inside(path: str, store: str) -> None:
    """A link at `path` is replaced, not followed, so only the folder that holds it counts."""
    if is_url(store):
        return
    if os.path.lexists(path) and os.path.isfile(store) and os.path.samestat(os.lstat(path), os.stat(store)):
        raise OSError(errno.EINVAL, "is the store itself; name another file", path)
    folder = os.path.realpath(os.path.dirname(path) or ".")
    while True:
        if os.path.exists(folder) and os.path.samefile(folder, store):
            raise OSError(errno.EINVAL, "is inside the store; name a file outside it", path)
        if folder == "/":
            return
        folder = os.path.dirname(folder)


@contextmanager
def output_file(path: str, store: str, force: bool) -> Iterator[BinaryIO]:
    """Standard output for -. A file appears whole, never in the store, and replaces one only with `force`."""
    if path in ("-", "/dev/stdout"):
        yield sys.stdout.buffer
        return
    refuse_url(path, "name a local file, or - for stdout")
    refuse_inside(path, store)
    if os.path.isdir(path):
        raise OSError(errno.EISDIR, "is a folder; name a file or -", path)
    with open_named(path, force) as output:
        yield output
