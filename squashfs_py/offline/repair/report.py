"""What a repair did."""

from ..check.report import CheckReport


class RepairReport:
    def __init__(self) -> None:
        self.lost_history: list[str] = []  # why names and attributes may be missing or out of date
        self.gone: list[tuple[bytes, str]] = []  # path and reason
        self.found: list[bytes] = []  # paths in lost+found
        self.restored_records = 0  # from another copy
        self.kept: list[str] = []  # files of the store that it no longer needs, but that may hold more
        self.notes: list[str] = []
        self.after = CheckReport()

    @property
    def complete(self) -> bool:
        return self.after.sound and not self.lost_history and not self.gone
