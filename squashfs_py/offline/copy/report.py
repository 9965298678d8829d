"""What a copy did."""


class CopyReport:
    def __init__(self) -> None:
        self.is_new = False  # there was no store before
        self.changed = False
        self.records = 0  # that were sent
        self.resumed_records = 0  # that an earlier try had sent
        self.bytes_sent = 0  # of every kind
        self.snapshots = 0
        self.encrypted = False
        self.parity_percent = 0
        self.notes: list[str] = []
