"""Packs that heal in memory. Until a read fails, or someone doubts what it gave, this only passes reads on."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

from ...errors import DamagedError
from ..backend import Source, is_bad_medium, pack_name
from ..objects import Objects
from ..pack_folder import PACKS
from ..threads import Wait, wait_it_out
from .files import read_healed, sidecar_of
from .findings import Findings
from .shape import SECTOR
from .sidecar import Damage

_MEMORY = 32 << 20  # for healed sectors, beside those of the newest pack
_RETRY_SECONDS = 30.0  # sectors may have been lost to a failure that passes

# What part of the damage is real. None if the sidecar is that of other bytes.
Judge = Callable[[int, Damage], Damage | None]


class _Known(NamedTuple):
    size: int
    healable: frozenset[int]
    healed: dict[int, bytes] | None  # None if they had to make room
    hopeless: frozenset[int]
    since: float


def pack_object(number: int) -> str:
    return f"{PACKS}/{pack_name(number)}"


class Healing:
    """A `Source`."""

    def __init__(self, source: Source, objects: Objects, judge: Judge, findings: Findings) -> None:
        self.numbers = source.numbers
        self.wait: Wait = wait_it_out  # a remote mount has its own way
        self._source = source
        self._objects = objects
        self._judge = judge
        self._findings = findings
        self._known: dict[int, _Known] = {}  # the oldest first
        self._mutex = threading.Lock()

    def size(self, number: int) -> int:
        known = self._known.get(number)
        if not (known and known.healable):
            return self._source.size(number)
        end = min(known.size, (max(known.healable) + 1) * SECTOR)
        try:
            return max(end, self._source.size(number))
        except DamagedError:
            return end

    def skip_hole(self, number: int, offset: int) -> int:
        return offset if number in self._known else self._source.skip_hole(number, offset)

    def read(self, number: int, offset: int, length: int) -> bytes:
        try:
            if number in self._known:
                return self._read_healed(number, offset, length)
            return self._source.read(number, offset, length)
        except DamagedError:
            if not self.heal(number, offset, length):
                raise
        except OSError as error:
            # A sector that fails only now and then may have passed its check just now.
            if not is_bad_medium(error) or not (
                self.heal(number, offset, length) or self._has_sidecar(number)
            ):
                raise
        return self._read_healed(number, offset, length)

    def heal(self, number: int, offset: int = 0, length: int | None = None) -> bool:
        stop = None if length is None else offset + length
        with sidecar_of(self._objects, pack_object(number)) as sidecar:
            if sidecar is None:
                return False
            known = self._known.get(number)
            healed = (known and known.healed) or {}
            bad = sidecar.bad_sectors(partial(read_healed, partial(self._raw, number), healed), offset, stop)
        if bad:
            with self._turn():
                known = self._known.get(number)
                if (
                    not known
                    or known.healed is None
                    or time.monotonic() - known.since > _RETRY_SECONDS
                    or any(sector not in known.healable and sector not in known.hopeless for sector in bad)
                ):
                    known = self._learn(number, bad)
        return known is not None and any(
            offset // SECTOR <= sector and (stop is None or sector * SECTOR < stop)
            for sector in known.healable
        )

    def examine(self, number: int) -> Damage | None:
        """From the disk, and all of it. None if the pack has no sidecar of its own."""
        with sidecar_of(self._objects, pack_object(number)) as sidecar:
            damage = sidecar.damage(partial(self._raw, number)) if sidecar else None
        return self._judge(number, damage) if damage and (damage.healed or damage.lost) else damage

    def forget(self, number: int) -> None:
        """It is gone, or has been healed on the disk."""
        with self._mutex:
            self._known.pop(number, None)
        self._findings.forget(pack_object(number))

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """One pack is examined at a time, which may take as long as fetching all of it."""
        if not self._mutex.acquire(blocking=False):
            self.wait(lambda seconds: self._mutex.acquire(timeout=seconds))
        try:
            yield
        finally:
            self._mutex.release()

    def _has_sidecar(self, number: int) -> bool:
        with sidecar_of(self._objects, pack_object(number)) as sidecar:
            return sidecar is not None

    def _learn(self, number: int, bad: list[int]) -> _Known:
        size, healed, lost = self.examine(number) or Damage(0, {}, frozenset())
        held = 0
        for other, known in reversed(list(self._known.items())):
            held += len(known.healed or ()) * SECTOR
            if held > _MEMORY and known.healed:
                self._known[other] = known._replace(healed=None)
        known = _Known(size, frozenset(healed), healed, lost.union(bad).difference(healed), time.monotonic())
        self._known[number] = known
        self._findings.note(pack_object(number), len(healed), len(lost))
        return known

    def _read_healed(self, number: int, offset: int, length: int) -> bytes:
        known = self._known.get(number)
        if known and known.healed is None:
            with self._turn():
                known = self._learn(number, [])
        if not (known and known.healed):
            return self._source.read(number, offset, length)
        return read_healed(partial(self._raw, number), known.healed, offset, length)

    def _raw(self, number: int, offset: int, length: int) -> bytes:
        """A missing pack is one that was cut off at its start."""
        try:
            return self._source.read(number, offset, length)
        except DamagedError:
            return b""
