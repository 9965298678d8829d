"""The index's runs, read from their bundles. It stands where a folder has index.db."""

import errno
import os
import threading
from collections.abc import Iterable
from contextlib import suppress

from ...crypto.cipher import MasterKey
from ...errors import DamagedError
from ...host.parity.files import read_healed, sidecar_of
from ...host.parity.findings import Findings
from ...host.parity.sidecar import Damage
from ...index.database import MANIFEST, MAX_RUN_BYTES, opened_run
from .contents import BUNDLE, Contents, Part, RunPlace
from .files import SpannedFiles


def examine(files: SpannedFiles, name: str) -> Damage | None:
    """None if that file has no sidecar."""
    with sidecar_of(files, name) as sidecar:
        return sidecar.damage(files.ranges(name).read) if sidecar else None


class Bundles:
    """A `Runs`."""

    def __init__(
        self, files: SpannedFiles, contents: Contents, version: int, key: MasterKey | None, findings: Findings
    ) -> None:
        self.version = version
        self.mutex = threading.Lock()
        self._files = files
        self._contents = contents
        self._key = key
        self._findings = findings
        self._healed: dict[int, dict[int, bytes]] = {}  # sectors, by bundle

    def fetch(self, number: int) -> None:
        with suppress(DamagedError):
            self._row(number, {})

    def read(self, number: int) -> bytes:
        return opened_run(self._key, number, self._row(number, {}))

    def heal(self, *, afresh: bool) -> bool:
        """That is left to `read_healed`, which knows the bundle."""
        return not afresh

    def read_healed(self, number: int) -> bytes:
        place = self._place(number)
        if not self._healed.get(place.bundle):
            name = Part(BUNDLE, place.bundle).name
            if damage := examine(self._files, name):
                self._healed[place.bundle] = damage.healed
                self._findings.note(name, len(damage.healed), len(damage.lost))
        return opened_run(self._key, number, self._row(number, self._healed.get(place.bundle, {})))

    def numbers(self) -> set[int]:
        return {MANIFEST, *self._contents.runs}

    def verify(self) -> None:
        """There is no structure beside the table of contents, which was checked as it was read."""

    def heal_on_disk(self) -> None:
        self.upgrade()

    def write(self, runs: Iterable[tuple[int, bytes]], obsolete: Iterable[int]) -> None:
        self.upgrade()

    def upgrade(self) -> None:
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    def close(self) -> None:
        pass

    def _place(self, number: int) -> RunPlace:
        place = self._contents.runs.get(number)
        if not place or place.length > MAX_RUN_BYTES or not self._files.has(Part(BUNDLE, place.bundle).name):
            raise DamagedError("a part of the index is missing")
        return place

    def _row(self, number: int, healed: dict[int, bytes]) -> bytes:
        if number == MANIFEST:
            return self._contents.index
        bundle, offset, length = self._place(number)
        return read_healed(self._files.ranges(Part(BUNDLE, bundle).name).read, healed, offset, length)
