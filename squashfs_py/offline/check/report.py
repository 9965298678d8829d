"""What a check found."""

from typing import NamedTuple

_MAX_PROBLEMS = 100


class Fault(NamedTuple):
    """Why a record or a file cannot be read."""

    reason: str
    unsupported: bool = False  # it may be sound, but this installation cannot decode it


class CheckReport:
    def __init__(self) -> None:
        self.files = 0  # names of everything but directories
        self.directories = 0
        self.records = 0
        self.bytes = 0  # of the records' content
        self.leaked_records = 0  # kept, though fewer need them than the index says
        self.damaged: list[tuple[bytes, str]] = []  # path and reason
        self.unsupported: list[tuple[bytes, str]] = []
        self.problems: list[str] = []  # damage that a repair deals with
        self.more_problems = 0
        self.notes: list[str] = []  # not damage

    @property
    def sound(self) -> bool:
        return not (self.damaged or self.unsupported or self.problems)

    def problem(self, text: str) -> None:
        if len(self.problems) >= _MAX_PROBLEMS:
            self.more_problems += 1
        elif text not in self.problems:
            self.problems.append(text)

    def unreadable(self, path: bytes, fault: Fault) -> None:
        (self.unsupported if fault.unsupported else self.damaged).append((path, fault.reason))
