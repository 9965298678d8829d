"""Making the names one tree again: every inode reachable, no cycles, and true counts of links."""

import os
from itertools import count
from stat import S_IFDIR, S_ISDIR
from time import time_ns

from ...index.rows import ROOT, Inode
from ...index.schemas import ENTRIES
from ..check.scratch import spill
from ..check.tally import Tally
from ..check.walk import Walk
from .counters import Counters
from .moment import Moment

_LOST_AND_FOUND = b"lost+found"

Name = tuple[int, bytes]


class NameRepair:
    def __init__(self, moment: Moment, counters: Counters, store: str) -> None:
        self.found: list[bytes] = []
        self.changed = False
        self._moment = moment
        self._index = moment.index
        self._counters = counters
        self._owner = os.stat(store)
        self._gone: dict[int, list[bytes]] = {}  # by directory
        self._remade: set[int] = set()  # directories
        self._shelter: tuple[int, bytes] | None = None

    def connect(self) -> None:
        root = self._index.inodes.get(ROOT)
        if root is None or not S_ISDIR(root.mode):
            self._remake(ROOT, ROOT)
        elif root.parent != ROOT:
            self._put(ROOT, root._replace(parent=ROOT))
        self._remake_lost_directories()
        self._adopt(self._prune_entries())
        self._break_cycles()

    def shelter(self, name: bytes, number: int, inode: Inode) -> None:
        """Put an inode in lost+found."""
        directory, shelter_name = self._shelter = self._shelter or self._make_shelter()
        self.found.append(shelter_name + b"/" + self._place(directory, name, number, inode))

    def new_inode(self, mode: int) -> Inode:
        now = time_ns()
        return Inode(mode, self._owner.st_uid, self._owner.st_gid, 1, 0, now, now, now)

    def count_links(self, stripped: set[int]) -> list[tuple[bytes, str]]:
        """The last step. Returns what is gone, by path."""
        names, subdirectories = Tally(), Tally()
        gone: list[tuple[bytes, str]] = []
        walk = Walk(self._index)

        def note(path: bytes, number: int) -> None:
            prefix = path + b"/" if path else b""
            gone.extend((prefix + name, "only its name was left") for name in self._gone.get(number, ()))
            if number in self._remade:
                gone.append((path or b".", "the folder's owner, mode and times"))
            if number in stripped:
                gone.append((path or b".", "its extended attributes"))

        note(b"", ROOT)
        for directory, name, number, inode in walk.below():
            names.add(number)
            if inode and S_ISDIR(inode.mode):
                subdirectories.add(directory)
            if number in self._gone or number in self._remade or number in stripped:
                note(walk.path(name), number)
        for number, inode in self._index.inodes.items():
            links = names[number] + (number == ROOT)
            links = 2 + subdirectories[number] if links and S_ISDIR(inode.mode) else links
            if links != inode.links:
                self._put(number, inode._replace(links=links))
        return gone

    def _place(self, directory: int, name: bytes, number: int, inode: Inode) -> bytes:
        """Returns the free name that it got."""
        names = (b"%s.%d" % (name, attempt) if attempt else name for attempt in count())
        name = next(name for name in names if self._index.entries.get((directory, name)) is None)
        self._index.entries.put((directory, name), number)
        self._put(number, inode._replace(parent=directory) if S_ISDIR(inode.mode) else inode)
        return name

    def _put(self, number: int, inode: Inode) -> None:
        self.changed = True
        self._index.inodes.put(number, inode)
        spill(self._index)

    def _unlink(self, name: Name) -> None:
        self.changed = True
        self._index.entries.delete(name)
        spill(self._index)

    def _remake(self, number: int, parent: int) -> None:
        self._remade.add(number)
        self._put(number, self.new_inode(S_IFDIR | 0o700)._replace(parent=parent))

    def _remake_lost_directories(self) -> None:
        for name, _ in self._index.entries.items():
            directory = self._index.inodes.get(name[0])
            if directory is None and not self._moment.was_removed(name[0]):
                self._remake(name[0], 0)
            elif directory is None or not S_ISDIR(directory.mode):
                self._unlink(name)
            elif not directory.links:
                if self._moment.trusts(ENTRIES.number, name):
                    self._put(name[0], directory._replace(links=2))
                else:
                    self._unlink(name)

    def _prune_entries(self) -> Tally:
        """Leaves each directory at most one name, under its parent. Returns how many each inode has."""
        names = Tally()
        contested: list[tuple[Name, int, Inode]] = []
        for name, number in self._index.entries.items():
            inode = self._index.inodes.get(number)
            if (
                inode is None
                or number == ROOT
                or not (inode.links or self._moment.trusts(ENTRIES.number, name))
            ):
                self._unlink(name)
                if inode is None and not self._moment.was_removed(number):
                    self._gone.setdefault(name[0], []).append(name[1])
            elif S_ISDIR(inode.mode) and (
                inode.parent != name[0] or names[number] or not self._moment.trusts(ENTRIES.number, name)
            ):
                contested.append((name, number, inode))
            else:
                names.add(number)
        for name, number, inode in sorted(contested, key=lambda each: each[2].parent != each[0][0]):
            if names[number]:
                self._unlink(name)
            else:
                names.add(number)
                if inode.parent != name[0]:
                    self._put(number, inode._replace(parent=name[0]))
        return names

    def _adopt(self, names: Tally) -> None:
        unnamed = [
            number
            for number, inode in self._index.inodes.items()
            if inode.links and not names[number] and number != ROOT
        ]
        for number in unnamed:
            self.shelter(b"inode-%d" % number, number, self._inode(number))

    def _break_cycles(self) -> None:
        walk = Walk(self._index)
        for _ in walk.below():
            pass
        for number, inode in self._index.inodes.items():
            is_shelter = self._shelter is not None and number == self._shelter[0]
            if not S_ISDIR(inode.mode) or not inode.links or walk.entered[number] or is_shelter:
                continue
            climbed = set()
            while number not in climbed:
                climbed.add(number)
                number = self._inode(number).parent
            parent = self._inode(number).parent
            for name, child in self._index.entries.items((parent, b""), (parent + 1, b"")):
                if child == number:
                    self._unlink(name)
            self.shelter(b"inode-%d" % number, number, self._inode(number))
            for _ in walk.below(number):
                pass

    def _inode(self, number: int) -> Inode:
        inode = self._index.inodes.get(number)
        assert inode
        return inode

    def _make_shelter(self) -> tuple[int, bytes]:
        """Private, since what goes there may come from folders that were."""
        name, attempt = _LOST_AND_FOUND, 0
        while number := self._index.entries.get((ROOT, name)):
            inode = self._inode(number)
            if S_ISDIR(inode.mode) and not inode.mode & 0o077 and inode.uid == self._owner.st_uid:
                return number, name
            attempt += 1
            name = b"%s.%d" % (_LOST_AND_FOUND, attempt)
        number = self._counters.new_inode()
        self._put(number, self.new_inode(S_IFDIR | 0o700)._replace(parent=ROOT))
        self._index.entries.put((ROOT, name), number)
        return number, name


class SnapshotNameRepair(NameRepair):
    def shelter(self, name: bytes, number: int, inode: Inode) -> None:
        """A snapshot sees no new inode, and so no new folder. This goes at its top, and is made private itself."""
        private = inode._replace(mode=inode.mode & ~0o077)
        self.found.append(self._place(ROOT, b"%s.%s" % (_LOST_AND_FOUND, name), number, private))
