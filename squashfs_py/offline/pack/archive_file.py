"""Opens the file or pipe that an archive comes from."""

import io
import select
from typing import Any, BinaryIO

_BUFFER = 1 << 18


class _Raw(io.FileIO):
    def __init__(self, path: str, shown: str) -> None:
        super().__init__(0 if path == "-" else path, closefd=path != "-")
        self._shown = shown

    def readinto(self, buffer: Any) -> int:
        try:
            # A pipe that its maker left non-blocking would seem to end whenever it is empty.
            while (count := super().readinto(buffer)) is None:
                select.select([self], [], [])
        except OSError as error:
            error.filename = self._shown  # or it would be taken for the store's
            raise
        return count


def open_archive_file(path: str, shown: str) -> BinaryIO:
    """`-` is stdin."""
    return io.BufferedReader(_Raw(path, shown), _BUFFER)
