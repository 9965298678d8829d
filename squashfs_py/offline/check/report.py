"""What a check found."""

from collections.abc import Sequence
from typing import NamedTuple

_MAX_PROBLEMS = 100
_MAX_NAMED = 5


class Fault(NamedTuple):
    """Why a record or a file cannot be read."""

    reason: str
    unsupported: bool = False  # it may be sound, but this installation cannot decode it

    def at(self, offset: int) -> "Fault":
        return self._replace(reason=f"at byte {offset:,}: {self.reason}") if offset else self


class PastFault(NamedTuple):
    """A path that cannot be read in an unbroken run of snapshots."""

    path: bytes
    place: int  # of the first, among all snapshots
    first: str
    last: str
    fault: Fault


def some_snapshots(names: Sequence[str]) -> str:
    if len(names) > _MAX_NAMED:
        return f"{len(names):,} snapshots, from {names[0]!r} to {names[-1]!r}"
    return f"snapshot{'s' * (len(names) > 1)} {', '.join(map(repr, names))}"


class CheckReport:
    def __init__(self) -> None:
        self.files = 0  # names of everything but directories
        self.directories = 0
        self.snapshots = 0
        self.records = 0
        self.bytes = 0  # of the records' content
        self.leaked_records = 0  # kept, though fewer need them than the index says
        self.leaked_rows = 0  # past ones that no snapshot sees, and no writer will sweep
        self.damaged: list[tuple[bytes, str]] = []  # path and reason
        self.unsupported: list[tuple[bytes, str]] = []
        self.in_snapshots: list[PastFault] = []  # damaged or unsupported
        self.problems: list[str] = []  # damage that a repair deals with
        self.more_problems = 0
        self.healable: dict[str, int] = {}  # sectors that parity gives back, by the name of their file
        self.beyond_parity: dict[str, int] = {}  # those that it cannot
        self.damaged_parity: list[str] = []  # sidecars, which a repair makes anew
        self.parity_percent = 0
        self.unprotected_bytes = 0  # of packs and index.db that are yet to get it
        self.notes: list[str] = []  # not damage

    @property
    def sound(self) -> bool:
        return not (self.damaged or self.unsupported or self.in_snapshots or self.problems or self.is_worn)

    @property
    def is_worn(self) -> bool:
        """Whether some bytes differ from their parity. That alone loses no file."""
        return bool(self.healable or self.beyond_parity or self.damaged_parity)

    def problem(self, text: str) -> None:
        if len(self.problems) >= _MAX_PROBLEMS:
            self.more_problems += 1
        elif text not in self.problems:
            self.problems.append(text)

    def unreadable(self, path: bytes, fault: Fault) -> None:
        (self.unsupported if fault.unsupported else self.damaged).append((path, fault.reason))
