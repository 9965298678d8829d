"""Requests that make, move and remove names."""

from stat import S_IFDIR, S_IFLNK

from .. import protocol as p
from ..helpers import Reply
from ..protocol import BODY
from .connection import Handlers, caller_of


def _two_names(request: memoryview, start: int) -> list[bytes]:
    return request[start:].tobytes().split(b"\0")


class NameHandlers(Handlers):
    def symlink(self, node: int, request: memoryview) -> Reply:
        name, target = _two_names(request, BODY)[:2]
        return self._entry(
            *self._vfs.changes.namespace.create(
                node, name, S_IFLNK, caller_of(request), target=target, hold=True
            )
        )

    def mknod(self, node: int, request: memoryview) -> Reply:
        mode, device, umask = p.MKNOD_IN.unpack_from(request, BODY)
        name = request[BODY + p.MKNOD_IN.size : -1].tobytes()
        create = self._vfs.changes.namespace.create
        return self._entry(*create(node, name, mode, caller_of(request), umask, device=device, hold=True))

    def mkdir(self, node: int, request: memoryview) -> Reply:
        mode, umask = p.MKDIR_IN.unpack_from(request, BODY)
        name = request[BODY + p.MKDIR_IN.size : -1].tobytes()
        return self._entry(
            *self._vfs.changes.namespace.create(
                node, name, S_IFDIR | mode, caller_of(request), umask, hold=True
            )
        )

    def unlink(self, node: int, request: memoryview) -> Reply:
        self._vfs.changes.namespace.remove(node, request[BODY:-1].tobytes(), is_directory=False)
        return b""

    def rmdir(self, node: int, request: memoryview) -> Reply:
        name = request[BODY:-1].tobytes()
        self._nodes.require_changeable(node, name)
        self._vfs.changes.namespace.remove(node, name, is_directory=True)
        return b""

    def rename(self, node: int, request: memoryview) -> Reply:
        name, new_name = _two_names(request, BODY + p.RENAME_IN.size)[:2]
        return self._rename(node, name, p.RENAME_IN.unpack_from(request, BODY)[0], new_name, 0, request)

    def rename2(self, node: int, request: memoryview) -> Reply:
        new_directory, flags = p.RENAME2_IN.unpack_from(request, BODY)
        name, new_name = _two_names(request, BODY + p.RENAME2_IN.size)[:2]
        return self._rename(node, name, new_directory, new_name, flags, request)

    def link(self, node: int, request: memoryview) -> Reply:
        (number,) = p.LINK_IN.unpack_from(request, BODY)
        name = request[BODY + p.LINK_IN.size : -1].tobytes()
        inode = self._nodes.link(number, node, name)
        self._vfs.hold(number)
        return self._entry(number, inode)

    def _rename(
        self,
        directory: int,
        name: bytes,
        new_directory: int,
        new_name: bytes,
        flags: int,
        request: memoryview,
    ) -> Reply:
        self._nodes.require_changeable(directory, name)
        self._nodes.require_changeable(new_directory, new_name)
        moved = self._vfs.changes.namespace.rename(
            directory, name, new_directory, new_name, flags, caller_of(request)
        )
        # The kernel would keep their listings, with the old "..".
        return self._pages.dropping(moved, bytes) if moved else b""
