"""What a repair did."""

from ..check.report import CheckReport


class RepairReport:
    def __init__(self) -> None:
        self.lost_history: list[str] = []  # why names and attributes may be missing or out of date
        self.gone: list[tuple[bytes, str]] = []  # path and reason
        self.found: list[bytes] = []  # paths in lost+found
        self.restored_records = 0  # from another copy
        self.fetched_records = 0  # from another store
        self.healed: dict[str, int] = {}  # sectors that parity gave back, by the name of their file
        self.unprotected_at: int | None = None  # the commit, if it had to leave a pack without parity
        self.kept: list[str] = []  # files of the store that it no longer needs, but that may hold more
        self.notes: list[str] = []
        self.after = CheckReport()

    @property
    def complete(self) -> bool:
        return self.after.sound and not self.has_losses

    @property
    def has_losses(self) -> bool:
        """A file that this installation cannot decode is none."""
        after = self.after
        in_snapshots = any(not each.fault.unsupported for each in after.in_snapshots)
        return bool(self.lost_history or self.gone or after.damaged or after.problems or in_snapshots)
