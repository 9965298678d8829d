"""What a run of `sqpack` did."""

from collections.abc import Callable


class PackReport:
    def __init__(self, warn: Callable[[str], None], *, dry_run: bool = False) -> None:
        self.dry_run = dry_run  # then the sizes out are estimates
        self.encrypted = False
        self.files = 0  # everything but directories, changed or not
        self.directories = 0  # below the top
        self.unchanged = 0
        self.deleted = 0
        self.would_delete: list[bytes] = []  # kept in a dry run only; a directory ends in a slash
        self.bytes_in = 0
        self.bytes_read = 0
        self.bytes_shared = 0  # equal to what was stored already
        self.bytes_out = 0  # the whole store, afterwards
        self.algorithms: dict[str, tuple[int, int]] = {}  # the new chunks' bytes, before and after
        self.skipped: list[tuple[str, str]] = []  # path and reason
        self.snapshot: str | None = None  # the name of the one that was taken
        self.warn = warn

    def skip(self, path: str, reason: str) -> None:
        self.skipped.append((path, reason))
        self.warn(f"{path}: skipped: {reason}")

    def note_deleted(self, path: bytes) -> None:
        self.deleted += 1
        if self.dry_run:
            self.would_delete.append(path)

    def note_encoded(self, algorithm: str, before: int, after: int) -> None:
        so_far = self.algorithms.get(algorithm, (0, 0))
        self.algorithms[algorithm] = so_far[0] + before, so_far[1] + after
