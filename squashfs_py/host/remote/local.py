"""The same objects on a local disk: an image, or a remote store that has been downloaded."""

import os
from collections.abc import Iterable
from contextlib import suppress

from ..disk import Disk, open_if_regular
from .bucket import Reply, missing
from .files import Files


class Local(Files):
    def __init__(self, top: str, disk: Disk) -> None:
        super().__init__(os.path.realpath(top))
        self._disk = disk

    def read(self, name: str, offset: int, length: int) -> Reply:
        descriptor = self.open(name)
        try:
            status = os.fstat(descriptor)
            data = self._disk.read(descriptor, offset, max(0, min(length, status.st_size - offset)))
            return Reply(data, status.st_size, f"{status.st_ino} {status.st_mtime_ns}")
        finally:
            os.close(descriptor)

    def open(self, name: str) -> int:
        with suppress(NotADirectoryError):
            if (descriptor := open_if_regular(self._disk, self._path(name))) is not None:
                return descriptor
        raise missing(name)

    def _sizes(self, path: str) -> dict[str, int]:
        sizes = {}
        with suppress(FileNotFoundError), os.scandir(path) as entries:
            for entry in entries:
                with suppress(FileNotFoundError):  # it has just gone; the others have not
                    sizes[entry.name] = entry.stat(follow_symlinks=False).st_size
        return sizes

    def _create(self, path: str, parts: Iterable[bytes]) -> None:
        if not os.path.isdir(folder := os.path.dirname(path)):
            os.makedirs(folder, 0o700, exist_ok=True)
            self._disk.sync_folder(os.path.dirname(folder))
        descriptor, offset = self._disk.create(path), 0
        try:
            for data in parts:
                self._disk.write(descriptor, data, offset)
                offset += len(data)
            self._disk.sync(descriptor)
        except BaseException:
            with suppress(OSError):
                self._disk.remove(path)
            raise
        finally:
            os.close(descriptor)

    def _rename(self, path: str, target: str) -> None:
        self._disk.rename(path, target)
        self._disk.sync_folder(os.path.dirname(target))

    def _remove(self, path: str) -> None:
        if os.path.lexists(path):
            with suppress(FileNotFoundError):
                self._disk.remove(path)
