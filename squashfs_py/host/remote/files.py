"""Objects as the files of a filesystem that can rename, which is all that it takes to replace one on a condition."""

import hashlib
import os
import posixpath
import random
import re
import time
from collections.abc import Iterable
from contextlib import suppress

from ..objects import UNFINISHED
from .bucket import Bucket, Passing, Refused

_MOST_TRIES = 8
_LONGEST_PAUSE = 0.2
_START = 4096


def is_unfinished(name: str, target: str) -> bool:
    """Whether it is what was to become `target`."""
    return bool(re.fullmatch(re.escape(target) + r"\.[0-9a-f]{8}" + re.escape(UNFINISHED), name))


class Files(Bucket):
    def __init__(self, top: str) -> None:
        self._top = top

    def sizes(self, folder: str) -> dict[str, int]:
        return self._sizes(self._path(folder))

    def write(self, name: str, parts: Iterable[bytes], size: int) -> None:
        self._rename(self._unfinished(name, parts), self._path(name))

    def replace(self, name: str, version: str | None, parts: Iterable[bytes], size: int) -> bool:
        """Write the new file, remove all others' new files, look, and rename.

        Of two that overlap, one therefore finds the other's result, or has nothing to rename. A lock would have to
        run out, and could then not stop a holder that had only stalled.
        """
        for _ in range(_MOST_TRIES):
            if self.version(name) != version:
                return False
            unfinished = self._unfinished(name, parts)
            try:
                self._remove_rivals(self._path(name), unfinished)
                if self.version(name) == version:
                    with suppress(FileNotFoundError):
                        self._rename(unfinished, self._path(name))
                        return True
            except BaseException:
                self._discard(unfinished)
                raise
            self._discard(unfinished)
            time.sleep(random.SystemRandom().uniform(0, _LONGEST_PAUSE))
        return False

    def remove(self, name: str) -> None:
        self._remove(self._path(name))

    def version(self, name: str) -> str | None:
        """A file's time may be in whole seconds, and so miss a change. Its start does not."""
        try:
            reply = self.read(name, 0, _START)
        except FileNotFoundError:
            return None
        return f"{reply.version} {hashlib.sha256(reply.data).hexdigest()}"

    def _path(self, name: str) -> str:
        return posixpath.join(self._top, name) if name else self._top

    def _unfinished(self, name: str, parts: Iterable[bytes]) -> str:
        path = f"{self._path(name)}.{os.urandom(4).hex()}{UNFINISHED}"
        try:
            self._create(path, parts)
        except BaseException:
            self._discard(path)
            raise
        return path

    def _discard(self, path: str) -> None:
        with suppress(Passing, Refused, OSError):
            self._remove(path)

    def _remove_rivals(self, path: str, ours: str) -> None:
        folder, target = posixpath.split(path)
        for name in self._sizes(folder or "."):
            if is_unfinished(name, target) and name != posixpath.basename(ours):
                self._remove(posixpath.join(folder, name))

    def _sizes(self, path: str) -> dict[str, int]:
        raise NotImplementedError

    def _create(self, path: str, parts: Iterable[bytes]) -> None:
        """With its folders, and durably."""
        raise NotImplementedError

    def _rename(self, path: str, target: str) -> None:
        raise NotImplementedError

    def _remove(self, path: str) -> None:
        raise NotImplementedError
