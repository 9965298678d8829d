"""Getting at the objects of an image or a remote store, and at its manifest."""

import errno
import os
from collections.abc import Callable
from contextlib import suppress

from ...crypto.keyring import SECTOR
from ...host.backend import RemoteError, is_bad_medium
from ...host.disk import Disk
from ...host.remote.bucket import Bucket
from ...host.remote.local import Local
from ...host.urls import Url, as_place
from ..media import MANIFEST
from .manifest import MAX_SIZE, Manifest, either_in, first_in, last_in

IMAGE = ""  # its name among the objects


def bucket_for(path: str, disk: Disk) -> Bucket:
    if not isinstance(url := as_place(path), Url):
        return Local(url, disk)
    from ...host.remote.server import Server

    return Server(url)


def read_manifest(bucket: Bucket) -> tuple[Manifest, bool]:
    """With whether both of its copies are sound."""
    found = either_in(data := bucket.read(MANIFEST, 0, MAX_SIZE).data)
    return found, data == found.twice()


class RemoteObjects:
    """Those of a remote store. One that is lost reads as empty, for parity to heal or a check to report."""

    def __init__(self, bucket: Bucket, path: str, manifest: Manifest | None) -> None:
        self._bucket = bucket
        self._path = path
        self._manifest = manifest

    def fetch(self, name: str, offset: int, length: int) -> bytes:
        with suppress(FileNotFoundError):
            return self._bucket.read(name, offset, length).data
        with suppress(FileNotFoundError):
            if self._manifest is None or read_manifest(self._bucket)[0].contents == self._manifest.contents:
                return b""
        raise _outdated(self._path)


class Image:
    """A local one is held open. A far one may be replaced under us, which must not pass for damage."""

    def __init__(self, bucket: Bucket, path: str, disk: Disk) -> None:
        self._bucket = bucket
        self._path = path
        self._disk = disk
        self._descriptor = bucket.open(IMAGE) if isinstance(bucket, Local) else -1
        self._versions: set[str] = set()
        self._start = b""
        if isinstance(bucket, Local):
            self.size = os.fstat(self._descriptor).st_size
        else:
            self._start, self.size, version = bucket.read(IMAGE, 0, SECTOR)
            self._versions.add(version)

    def manifests(self) -> tuple[Callable[[], Manifest | None], ...]:
        """What reads the one at its start, and the one at its end."""
        return (
            lambda: first_in(self._start or self._sector(0)),
            lambda: last_in(self._sector(max(0, self.size - SECTOR))),
        )

    def fetch(self, name: str, offset: int, length: int) -> bytes:
        if not self._versions:
            return self._disk.read(self._descriptor, offset, max(0, min(length, self.size - offset)))
        try:
            reply = self._bucket.read(IMAGE, offset, length)
            if reply.version not in self._versions:  # mirrors of one file may each have their own
                if self._bucket.read(IMAGE, 0, SECTOR) != (self._start, self.size, reply.version):
                    raise _outdated(self._path)
                self._versions.add(reply.version)
        except FileNotFoundError:
            raise _outdated(self._path) from None
        return reply.data

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)

    def _sector(self, offset: int) -> bytes:
        try:
            return self.fetch(IMAGE, offset, SECTOR) if self.size else b""
        except OSError as error:
            if not is_bad_medium(error):
                raise
            return b""


def _outdated(path: str) -> OSError:
    return RemoteError(
        errno.ESTALE, "it has been replaced or removed since it was opened; open it again", path
    )
