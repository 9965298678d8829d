"""Requests that look up names and list folders."""

import errno
from stat import S_IFDIR, S_IFMT

from ...errors import StoreError
from ...index.rows import ROOT
from ...vfs.base import refusal
from ...vfs.snapshot_folder import FOLDER, NAME
from .. import protocol as p
from ..helpers import Reply
from ..protocol import BODY
from .connection import Handlers
from .entries import NO_ENTRY, UNKNOWN_ENTRY, fleeting

_PADDING = [bytes(-length % 8) for length in range(8)]


class FindingHandlers(Handlers):
    def lookup(self, node: int, request: memoryview) -> Reply:
        name = request[BODY:-1].tobytes()
        found = self._nodes.lookup(node, name)
        if node == FOLDER or (node == ROOT and name == NAME):
            return fleeting(self._entry(*found)) if found else errno.ENOENT
        return self._entry(*found) if found else NO_ENTRY

    def forget(self, node: int, request: memoryview) -> Reply:
        self._pages.forgotten(node)
        self._nodes.let_go(node, *p.FORGET_IN.unpack_from(request, BODY))
        return None

    def batch_forget(self, node: int, request: memoryview) -> Reply:
        for number, count in p.FORGET_ONE.iter_unpack(request[BODY + p.BATCH_FORGET_IN.size :]):
            self._pages.forgotten(number)
            self._nodes.let_go(number, count)
        return None

    def getattr(self, node: int, request: memoryview) -> Reply:
        return self._connection.attributes(node, self._nodes.inode(node))

    def readlink(self, node: int, request: memoryview) -> Reply:
        return self._nodes.inode(node).target

    def opendir(self, node: int, request: memoryview) -> Reply:
        if self._connection.offered & p.FUSE_NO_OPENDIR_SUPPORT:
            return errno.ENOSYS  # the kernel then opens without asking, and caches what it lists
        return p.OPEN_OUT.pack(0, 0)

    def releasedir(self, node: int, request: memoryview) -> Reply:
        return b""

    def readdir(self, node: int, request: memoryview) -> Reply:
        return self._vfs.view(self._list, node, request, False)

    def readdirplus(self, node: int, request: memoryview) -> Reply:
        return self._vfs.view(self._list, node, request, True)

    def _list(self, node: int, request: memoryview, plus: bool) -> bytes:
        after, room = p.READ_IN.unpack_from(request, BODY)
        holds, (entries, child) = self._vfs.holds, self._nodes.listing(node, after)
        fixed = p.DIRENT.size + (p.ENTRY_OUT.size if plus else 0)
        parts: list[bytes] = []
        shown = []
        if after < 2:
            if (parent := self._nodes.parent(node)) is None:
                raise refusal(errno.ENOENT)
            for offset, name, number in ((1, b".", node), (2, b"..", parent))[after:]:
                dirent = p.DIRENT.pack(number, offset, len(name), S_IFDIR >> 12)
                parts += UNKNOWN_ENTRY if plus else b"", dirent, name, _PADDING[len(name)]
                room -= fixed + 8
        for offset, name, number in entries:
            room -= fixed + (len(name) + 7 & ~7)
            if room < 0:
                break
            try:
                inode = child(node, number)
            except StoreError:
                entry, kind = UNKNOWN_ENTRY, 0  # its neighbours still show
            else:
                entry, kind = self._entry(number, inode), S_IFMT(inode.mode) >> 12
                shown.append(number)
                if node == FOLDER:
                    entry = fleeting(entry)
            dirent = p.DIRENT.pack(number, offset, len(name), kind)
            parts += entry if plus else b"", dirent, name, _PADDING[len(name) & 7]
        for number in (
            shown if plus and node < FOLDER else ()
        ):  # the kernel now knows these, until it says FORGET
            holds[number] = holds.get(number, 0) + 1
        return b"".join(parts)
