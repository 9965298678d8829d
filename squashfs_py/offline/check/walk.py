"""A walk that neither stops nor loops at a broken tree."""

from collections.abc import Iterator
from stat import S_ISDIR

from ...index.rows import ROOT, Inode
from ...index.tables import Index
from .tally import Tally

SHOWN_DEPTH = 2048


class Walk:
    """Enters each directory once, and only from its parent."""

    def __init__(self, index: Index) -> None:
        self.entered = Tally()
        self.longest_path = 0
        self._index = index
        self._names: list[bytes] = []

    def below(self, top: int = ROOT) -> Iterator[tuple[int, bytes, int, Inode | None]]:
        """Each entry's directory, name, number and inode; a directory comes before its contents."""
        entries, inodes = self._index.entries, self._index.inodes
        self.entered.add(top)
        self._names = []
        stack = [(top, 0, entries.items((top, b""), (top + 1, b"")))]
        while stack:
            directory, prefix, rows = stack[-1]
            for (_, name), number in rows:
                inode = inodes.get(number)
                length = prefix + len(name)
                self.longest_path = max(self.longest_path, length)
                yield directory, name, number, inode
                if inode and S_ISDIR(inode.mode) and inode.parent == directory and not self.entered[number]:
                    self.entered.add(number)
                    self._names.append(name)
                    stack.append((number, length + 1, entries.items((number, b""), (number + 1, b""))))
                    break
            else:
                stack.pop()
                del self._names[-1:]

    def path(self, name: bytes) -> bytes:
        """Of the entry just yielded. An absurdly deep one loses its start."""
        cut = [b"..."] if len(self._names) > SHOWN_DEPTH else []
        return b"/".join([*cut, *self._names[-SHOWN_DEPTH:], name])
