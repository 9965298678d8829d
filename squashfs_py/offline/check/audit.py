"""Whether each snapshot is one sound tree, and which of its files cannot be read."""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from itertools import accumulate, chain, groupby, pairwise
from stat import S_ISDIR, S_ISREG

from ...index.rows import ROOT, TAIL_MASK, Inode
from .report import Fault
from .timeline import Span, Timeline, gaps, meet
from .tree import MISMATCH, shape_fault


class Audit:
    """`size_of` a record is None if it is lost, and too large for any chunk if it is none."""

    def __init__(
        self,
        timeline: Timeline,
        size_of: Callable[[int], int | None],
        fault_of: Callable[[int], Fault | None] = lambda record_id: None,
    ) -> None:
        self.faults: defaultdict[int, dict[range, Fault]] = defaultdict(dict)  # by inode and snapshots
        self._timeline = timeline
        self._size_of = size_of
        self._fault_of = fault_of
        self._flaws = _Sums(len(timeline.always))
        # Each name adds a hash of its inode, and each link takes it off: a sum that is not 0 shows a false count.
        self._links = _Sums(len(timeline.always))
        self._climbed: dict[tuple[int, range], Span] = {}

    def run(self) -> list[int]:
        """Returns the places of the snapshots whose rows contradict each other."""
        self._links.add(self._timeline.always, _name_weight(ROOT))
        for (number,), spans in groupby(self._timeline.inodes(), lambda span: span.key):
            self._check_inode(number, list(spans))
        for directory, spans in groupby(self._timeline.entries(), lambda span: span.key[0]):
            self._check_entries(directory, spans)
        sums = zip(self._flaws.totals(), self._links.totals(), strict=True)
        return [place for place, totals in enumerate(sums) if any(totals)]

    def _check_inode(self, number: int, spans: list[Span]) -> None:
        for span in spans:
            _, seen_by, inode = span
            if reason := shape_fault(inode):
                self._flaw(number, seen_by, reason)
            if number == ROOT and (not S_ISDIR(inode.mode) or inode.parent != ROOT):
                self._flaws.add(seen_by)
            if S_ISDIR(inode.mode):
                self._links.add(seen_by, -_name_weight(number) - (inode.links - 2) * _name_weight(-number))
                if inode.parent >= number > ROOT:  # as in one directory of any cycle
                    self._look_for_cycle(span)
            else:
                self._links.add(seen_by, -inode.links * _name_weight(number))
        if files := [span for span in spans if S_ISREG(span.value.mode)]:
            self._check_chunks(number, files)

    def _check_chunks(self, number: int, files: list[Span]) -> None:
        tail_sums, sizes, losses = Counter[int](), Counter[int](), Counter[int]()  # changes, by snapshot
        heads = [Span((number, 0), span.seen_by, span.value.head) for span in files if span.value.head]
        shifts = {span.value.chunk_shift for span in files}
        smallest = min((span.value for span in files), key=lambda inode: inode.size)
        for (_, position), seen_by, record_id in chain(heads, self._timeline.chunks(number)):
            size = self._size_of(record_id)
            changes = (tail_sums, position and record_id), (sizes, size or 0), (losses, size is None)
            for counter, change in changes:
                counter[seen_by.start] += change
                counter[seen_by.stop] -= change
            fault = self._fault_of(record_id)
            if fault or len(shifts) > 1 or not _fits(smallest, position, size):
                self._check_chunk(files, position, seen_by, size, fault)
        starts = [span.seen_by.start for span in files]
        tail_sum = held = lost = 0
        for start, stop in pairwise(sorted({*sizes, *starts, *(span.seen_by.stop for span in files)})):
            tail_sum, held, lost = tail_sum + tail_sums[start], held + sizes[start], lost + losses[start]
            _, seen_by, inode = files[bisect_right(starts, start) - 1]
            if start in seen_by and (
                tail_sum & TAIL_MASK != inode.tail_sum or (held != inode.held and not lost)
            ):
                self._flaw(number, range(start, stop), MISMATCH)

    def _check_chunk(
        self, files: list[Span], position: int, seen_by: range, size: int | None, fault: Fault | None
    ) -> None:
        for (number,), has_file, inode in files:
            if not (both := meet(has_file, seen_by)):
                continue
            if not _fits(inode, position, size):
                self._flaw(number, both, MISMATCH)
            elif fault and self.faults[number].get(both, Fault("", unsupported=True)).unsupported:
                self.faults[number][both] = fault.at(position << inode.chunk_shift)

    def _check_entries(self, directory: int, spans: Iterable[Span]) -> None:
        timeline = self._timeline
        is_there = [span.seen_by for span in timeline.inode(directory) if S_ISDIR(span.value.mode)]
        absences = list(gaps(timeline.always, is_there))
        for _, seen_by, number in spans:
            self._links.add(seen_by, _name_weight(number))
            for absence in absences:
                self._flaws.add(meet(absence, seen_by))
            children = timeline.inode(number)
            for gap in gaps(seen_by, (child.seen_by for child in children)):
                self._flaw(number, gap, f"inode {number} is missing from the index")
            for _, has_child, inode in children:
                if S_ISDIR(inode.mode) and (both := meet(has_child, seen_by)):
                    self._links.add(both, _name_weight(-directory))
                    if inode.parent != directory:
                        self._flaw(number, both, f"directory {number} is listed outside its parent")

    def _look_for_cycle(self, start: Span) -> None:
        waiting = [(start.value.parent, start.seen_by)]
        while waiting:
            number, seen_by = step = waiting.pop()
            if step in self._climbed:
                self._flaws.add(seen_by, self._climbed[step] is start)
            elif number != ROOT:
                self._climbed[step] = start
                above = [
                    (span.value.parent, meet(span.seen_by, seen_by)) for span in self._timeline.inode(number)
                ]
                waiting += filter(all, above)

    def _flaw(self, number: int, seen_by: range, reason: str) -> None:
        self._flaws.add(seen_by)
        self.faults[number][seen_by] = Fault(reason)


class _Sums:
    """One for each snapshot. Adding to a run of them takes one step."""

    def __init__(self, count: int) -> None:
        self._changes = [0] * (count + 1)

    def add(self, places: range, amount: int = 1) -> None:
        if places:
            self._changes[places.start] += amount
            self._changes[places.stop] -= amount

    def totals(self) -> list[int]:
        return list(accumulate(self._changes[:-1]))


def _name_weight(number: int) -> int:
    """Of a name for that inode; or, with its sign turned, of a subdirectory in it."""
    return hash(b"%d" % number)


def _fits(inode: Inode, position: int, size: int | None) -> bool:
    return (size or 1) <= min(1 << inode.chunk_shift, inode.size - (position << inode.chunk_shift))
