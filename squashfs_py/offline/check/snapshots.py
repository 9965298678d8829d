"""Checking the snapshots, and naming what damage touches in them."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import chain, groupby
from stat import S_ISDIR

from ...errors import DamagedError
from ...index.database import FIRST_VERSION
from ...index.features import SNAPSHOTS
from ...index.rows import MAX_FILE_SIZE, ROOT
from ...store.store import Store
from .audit import Audit
from .records import RecordCheck
from .report import CheckReport, Fault, PastFault, some_snapshots
from .timeline import Span, Timeline, gaps, meet
from .walk import SHOWN_DEPTH


def check_snapshots(store: Store, records: RecordCheck, report: CheckReport) -> None:
    """Counts their references too."""

    def size_of(record_id: int) -> int | None:
        record = store.records.get(record_id)
        return MAX_FILE_SIZE if record_id in records.not_chunks else record and record.size

    _check_numbers(store, records, report)
    try:
        timeline = Timeline(store.index, store.snapshots.all())
    except DamagedError as error:
        report.problem(str(error))
        return
    report.snapshots = len(timeline.snapshots)
    if unseen := sum(1 for _ in timeline.unseen()):
        report.leaked_rows = 0 if store.snapshots.unswept() else unseen
        who = "a repair" if report.leaked_rows else "the next writer"
        report.notes.append(f"rows that only deleted snapshots had: {unseen:,}; {who} frees them")
    if timeline.snapshots:
        audit = Audit(timeline, size_of, records.fault)
        if unsound := [timeline.snapshots[place].name for place in audit.run()]:
            report.problem(f"the names, inodes and chunks disagree in {some_snapshots(unsound)}")
        report.in_snapshots = sorted(_by_path(timeline, audit.faults))


def _check_numbers(store: Store, records: RecordCheck, report: CheckReport) -> None:
    index = store.index
    keys = chain.from_iterable(
        (key for key, _ in table.items())
        for table in (index.past_inodes, index.past_entries, index.past_chunks)
    )
    highest = max(
        chain((key[-1] for key in keys), (number for number, _ in index.snapshots.items())), default=0
    )
    if highest >= store.state.next_inode:
        report.problem(f"snapshot {highest} lies past the store's counters")
    if highest and not store.has_feature(SNAPSHOTS):
        report.problem("the store has snapshots, but does not list that feature")
    if index.features.page() and index.database.version == FIRST_VERSION:
        report.problem("index.db has format version 1, but the store uses features of a later one")
    heads = (inode.head for _, inode in index.past_inodes.items())
    for record_id in filter(None, chain(heads, (record_id for _, record_id in index.past_chunks.items()))):
        records.references.add(record_id)
        if record_id >= store.state.next_record:
            report.problem(f"record {record_id} lies past the store's counters")


def _by_path(timeline: Timeline, faults: Mapping[int, dict[range, Fault]]) -> Iterator[PastFault]:
    """One for each path and unbroken run of snapshots."""
    if not faults:
        return
    directories = {span.key[0] for span in timeline.inodes() if S_ISDIR(span.value.mode)}
    names: defaultdict[int, list[Span]] = defaultdict(list)
    for span in timeline.entries():
        if span.value in faults or span.value in directories:
            names[span.value].append(span)
    for spans in names.values():
        spans.sort(key=lambda span: span.seen_by.start)
    found = sorted(
        (path, fault.unsupported, seen_by.start, seen_by.stop, fault)
        for number, by_snapshots in faults.items()
        for hurt, fault in by_snapshots.items()
        for path, seen_by in _paths(names, number, hurt)
    )
    for (path, _), group in groupby(found, lambda each: each[:2]):
        runs = [(range(start, stop), fault) for _, _, start, stop, fault in group]
        for run in gaps(timeline.always, gaps(timeline.always, (run for run, _ in runs))):
            fault = next(fault for each, fault in runs if each.start == run.start)
            first, last = (timeline.snapshots[place].name for place in (run[0], run[-1]))
            yield PastFault(path, run.start, first, last, fault)


def _paths(names: Mapping[int, list[Span]], number: int, hurt: range) -> Iterator[tuple[bytes, range]]:
    if number == ROOT:
        yield b".", hurt
    waiting = [(span.key[0], span.key[1], meet(span.seen_by, hurt), 0) for span in names.get(number, ())]
    while waiting:
        directory, path, seen_by, depth = waiting.pop()
        if seen_by and (directory == ROOT or depth == SHOWN_DEPTH):
            yield path if directory == ROOT else b".../" + path, seen_by
            continue
        for (parent, name), has_name, _ in names.get(directory, ()):
            if both := meet(has_name, seen_by):
                waiting.append((parent, name + b"/" + path, both, depth + 1))
                seen_by = range(both.stop, seen_by.stop)  # a directory with two names is climbed by one
