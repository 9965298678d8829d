"""What a program asks of a disk."""

from typing import Literal, NamedTuple

Kind = Literal["create", "mkdir", "write", "truncate", "rename", "remove", "sync", "failed sync"]


class Event(NamedTuple):
    kind: Kind
    path: str  # from the top of the disk, which itself is ""
    offset: int = 0  # for "truncate", the size
    data: bytes = b""
    target: str = ""  # of a rename


class Fault(NamedTuple):
    """Makes one change or sync fail: the one at `position` among those that have `within` in their path."""

    position: int
    errno: int
    lasting: bool = False  # all that follow fail too
    within: str = ""


class Trigger:
    """Counts operations, and raises when a fault's turn has come."""

    def __init__(self, fault: Fault | None = None) -> None:
        self._fault = fault
        self._count = 0

    @property
    def fired(self) -> bool:
        return self._fault is not None and self._count > self._fault.position

    def pull(self, path: str) -> None:
        fault = self._fault
        if fault is None or (self.fired and not fault.lasting):
            return
        self._count += fault.within in path
        if self.fired:
            raise OSError(fault.errno, "injected fault", path)
