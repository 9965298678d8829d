"""What a run of `sqpack` did."""

from collections.abc import Callable


class PackReport:
    def __init__(self, warn: Callable[[str], None]) -> None:
        self.files = 0  # everything but directories, changed or not
        self.directories = 0
        self.unchanged = 0
        self.deleted = 0
        self.bytes_in = 0
        self.bytes_read = 0
        self.bytes_shared = 0  # equal to what was stored already
        self.bytes_out = 0  # the whole store, afterwards
        self.algorithms: dict[str, tuple[int, int]] = {}  # the new chunks' bytes, before and after
        self.skipped: list[tuple[str, str]] = []  # path and reason
        self._warn = warn

    def skip(self, path: str, reason: str) -> None:
        self.skipped.append((path, reason))
        self._warn(f"{path}: skipped: {reason}")
