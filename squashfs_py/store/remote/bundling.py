"""Putting runs of the index end to end, so that a million files are not thousands of objects."""

from collections.abc import Callable

from ...host.objects import Ranges
from ...host.parity.shape import MAX_SIZE
from ...host.parity.sidecar import parity_of
from .contents import BUNDLE, Part, RunPlace

_BUNDLE_SIZE = 4 << 20


class Bundler:
    def __init__(self, first: int, runs: dict[int, RunPlace], save: Callable[[Part, bytes], None]) -> None:
        """It notes in `runs` where each goes."""
        self._number = first
        self._runs = runs
        self._save = save
        self._held = bytearray()

    def add(self, number: int, row: bytes) -> None:
        self._runs[number] = RunPlace(self._number, len(self._held), len(row))
        self._held += row
        if len(self._held) >= _BUNDLE_SIZE:
            self.flush()

    def flush(self) -> None:
        if self._held:
            self._save(Part(BUNDLE, self._number), bytes(self._held))
            self._number, self._held = self._number + 1, bytearray()


def sidecar_for(file: Ranges, percent: int) -> bytes:
    """Empty if it gets none."""
    return (
        b"".join(parity_of(file.read, file.size, percent)) if percent and 0 < file.size <= MAX_SIZE else b""
    )
