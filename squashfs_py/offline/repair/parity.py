"""A repair's first and last steps: healing files from their parity, and making that anew."""

from collections.abc import Callable
from contextlib import suppress

from ...errors import DamagedError, UnsupportedError
from ...host.backend import is_bad_medium
from ...host.parity.healing import pack_object
from ...host.parity.percent import MAX_PERCENT
from ...index.features import DENSE, PARITY
from ...index.rows import STRAY, State
from ...index.tables import Index
from ...store.parity import Parity
from ...store.store import Store
from ..check.history import check_history
from ..check.report import CheckReport
from ..check.run import Progress
from .history import History
from .report import RepairReport

_NO_PARITY = OSError, UnsupportedError, MemoryError  # the repair goes on, and its closing check tells


def _missed(numbers: set[int], open_store: Callable[[], Store]) -> set[int]:
    """Which of those absent packs the store needs. Any other would bring in a past or a tree that is not its own."""
    try:
        with open_store() as store:
            state, report = store.state, CheckReport()
            named = {state.image_pack, store.index.saved_state.image_pack, *dict(store.index.packs.items())}
            check_history(store, report, compare=False)
            lacks_older, may_lack_newer = bool(report.problems), bool(store.flaw or not state.closed)
    except (DamagedError, OSError) as error:
        if isinstance(error, OSError) and not is_bad_medium(error):
            raise
        return numbers
    return {
        number
        for number in numbers
        if number in named
        or (lacks_older and state.image_pack < number < state.next_pack)
        or (may_lack_newer and number >= state.next_pack)
    }


class ParityRepair:
    def __init__(self, parity: Parity, report: RepairReport) -> None:
        self.unhealed: set[int] = set()  # packs that are still damaged on the disk
        self._parity = parity
        self._report = report
        self._in_order: set[int] = set()  # packs that agree with a sidecar that is whole

    def heal(self, progress: Progress, open_store: Callable[[], Store]) -> None:
        parity, present = self._parity, set(self._parity.source.numbers())
        shapes = {number: shape for number in sorted(parity.sidecars()) if (shape := parity.shape(number))}
        if not shapes:
            return
        if gone := {
            number for number in shapes.keys() - present if shapes[number].parity >= shapes[number].data
        }:
            present |= _missed(gone, open_store)
        with progress("healing", sum(shape.size for shape in shapes.values())) as advance:
            for number, shape in shapes.items():
                if number in present:
                    self._heal(number)
                advance(shape.size)

    def percent(self, history: History) -> int:
        """If its row went with the names, the sidecars still tell."""
        features = history.index.features
        if features.get(PARITY) is None and history.doubt:
            shapes = filter(None, map(self._parity.shape, sorted(self._parity.sidecars(), reverse=True)))
            if shape := next(shapes, None):
                features.put(PARITY, shape.percent)
                features.put(DENSE, 0)
        return min(features.get(PARITY) or 0, MAX_PERCENT)

    def renew(self, index: Index, percent: int, state: State) -> None:
        """Of the packs that the new index needs."""
        parity, listed = self._parity, dict(index.packs.items())
        self._report.healed = parity.findings.healed | parity.findings.mended
        parity.sweep(lambda number: listed.get(number, STRAY) != STRAY)
        for number in parity.source.numbers():
            if not percent:
                if number not in self.unhealed:
                    parity.discard(number)
            elif (number in listed or number == state.image_pack) and number not in self.unhealed:
                size = parity.source.size(number)
                if number not in self._in_order or not parity.covers(number, size, percent):
                    self._renew(number, size, percent, state.sequence)
        parity.sync()

    def renew_index(self, percent: int) -> None:
        if percent:
            with suppress(*_NO_PARITY):
                self._parity.index.protect(percent, lambda size: None)

    def _heal(self, number: int) -> None:
        parity = self._parity
        try:
            damage = parity.heal_on_disk(number)
            if damage and damage.healed:  # the disk may not have kept them
                damage = parity.source.examine(number)
        except OSError as error:
            if not is_bad_medium(error):
                raise
            self.unhealed.add(number)
            return
        if damage and (damage.healed or damage.lost):
            self.unhealed.add(number)
        elif damage and not parity.is_damaged(pack_object(number)):
            self._in_order.add(number)

    def _renew(self, number: int, size: int, percent: int, sequence: int) -> None:
        try:
            with suppress(DamagedError):
                self._parity.sync_pack(number)
                self._parity.protect(number, size, percent)
        except _NO_PARITY:
            self._report.unprotected_at = sequence
