"""Objects as the files of a filesystem that can rename, which is all that it takes to replace one on a condition."""

import hashlib
import os
import posixpath
import time
from collections.abc import Iterable
from contextlib import suppress

from ..objects import UNFINISHED
from .bucket import Bucket, Passing, silence

TURN = ".turn"  # ends the name of the file that whoever is replacing an object has made
_POLL_SECONDS = 0.05
_START = 4096


class Files(Bucket):
    def __init__(self, top: str) -> None:
        self._top = top

    def write(self, name: str, parts: Iterable[bytes], size: int) -> None:
        self._rename(self._unfinished(name, parts), self._path(name))

    def replace(self, name: str, version: str | None, parts: Iterable[bytes], size: int) -> bool:
        """A file that only one can make stands in for the condition. It is held for a few requests."""
        unfinished = self._unfinished(name, parts)
        try:
            self._take_turn(name)
            try:
                if is_as_expected := self.version(name) == version:
                    self._rename(unfinished, self._path(name))
                return is_as_expected
            finally:
                self._remove(self._path(name) + TURN)
        finally:
            self._remove(unfinished)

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
        return self._top + name if name in ("", TURN) else posixpath.join(self._top, name)

    def _unfinished(self, name: str, parts: Iterable[bytes]) -> str:
        path = f"{self._path(name)}.{os.urandom(4).hex()}{UNFINISHED}"
        try:
            self._create(path, parts)
        except BaseException:
            with suppress(Passing, OSError):
                self._remove(path)
            raise
        return path

    def _take_turn(self, name: str) -> None:
        """One that stays the same for long was left by a process that was killed."""
        turn, seen, since = self._path(name) + TURN, b"", time.monotonic()
        while True:
            with suppress(FileExistsError):
                return self._create(turn, [os.urandom(16)])
            with suppress(FileNotFoundError):
                if (mark := self.read(name + TURN, 0, _START).data) != seen:
                    seen, since = mark, time.monotonic()
                elif time.monotonic() - since > silence():
                    self._remove(turn)
            time.sleep(_POLL_SECONDS)

    def _create(self, path: str, parts: Iterable[bytes]) -> None:
        """With its folders, and durably. Raises FileExistsError if it is there."""
        raise NotImplementedError

    def _rename(self, path: str, target: str) -> None:
        raise NotImplementedError

    def _remove(self, path: str) -> None:
        raise NotImplementedError
