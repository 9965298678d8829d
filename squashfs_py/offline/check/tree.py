"""Checking names, inodes and the lists of chunks."""

from stat import S_ISDIR, S_ISLNK, S_ISREG

from ...errors import DamagedError
from ...index import xattrs
from ...index.rows import ROOT, TAIL_MASK, Inode
from ...store.store import Store
from ...store.tree import MAX_PATH
from .records import RecordCheck
from .report import CheckReport, Fault
from .tally import Tally
from .walk import Walk

MISMATCH = "the list of its chunks does not match it"


def shape_fault(inode: Inode) -> str:
    """What is wrong with an inode by itself, if anything."""
    try:
        xattrs.unpack(inode.xattrs)
    except DamagedError as error:
        return str(error)
    if S_ISLNK(inode.mode) and (b"\0" in inode.target or inode.size != len(inode.target)):
        return "the target of the link is malformed"
    if not S_ISREG(inode.mode) and (inode.head or inode.tail_sum):
        return "it has chunks, but is not a regular file"
    return ""


class TreeCheck:
    def __init__(self, store: Store, records: RecordCheck, report: CheckReport) -> None:
        self._store = store
        self._index = store.index
        self._records = records
        self._report = report
        self._faults: dict[int, Fault] = {}
        self._names = Tally()
        self._subdirectories = Tally()

    def run(self) -> None:
        self._check_contents()
        self._check_names()
        self._check_links()
        self._check_lists()

    def _check_contents(self) -> None:
        rows = 0
        for number, inode in self._index.inodes.items():
            if reason := shape_fault(inode):
                self._report.problem(f"inode {number}: {reason}")
                self._faults[number] = Fault(reason)
            elif S_ISREG(inode.mode):
                rows += self._check_chunks(number, inode)
        if extra := sum(1 for _ in self._index.chunks.items()) - rows:
            self._report.problem(f"chunks that belong to no file: {extra:,}")

    def _check_chunks(self, number: int, inode: Inode) -> int:
        """Returns the file's rows in the table of chunks."""
        rows = held = tail_sum = 0
        faults: list[Fault] = []
        complete = fits = True
        for position, record_id in self._store.tree.chunks(number, inode):
            rows += position > 0
            tail_sum += record_id if position else 0
            self._records.references.add(record_id)
            record = self._index.records.get(record_id)
            start = position << inode.chunk_shift
            if record is None:
                complete = False
                if record_id >= self._store.state.next_record:
                    self._report.problem(f"record {record_id} lies past the store's counters")
            else:
                held += record.size
                fits &= record.size <= min(1 << inode.chunk_shift, inode.size - start)
                fits &= record_id not in self._records.not_chunks
            fault = self._records.fault(record_id)
            if fault and (not faults or faults[-1].unsupported > fault.unsupported):
                faults.append(fault.at(start))
        if not fits or tail_sum & TAIL_MASK != inode.tail_sum or (complete and held != inode.held):
            self._report.problem(f"inode {number}: {MISMATCH}")
            faults.append(Fault(MISMATCH))
        if faults:
            self._faults[number] = faults[-1]
        return rows

    def _check_names(self) -> None:
        report = self._report
        root = self._store.tree.inode(ROOT)
        if not S_ISDIR(root.mode) or root.parent != ROOT:
            report.problem("the root is not a directory, or has a parent")
        walk = Walk(self._index)
        for directory, name, number, inode in walk.below():
            names = self._names.add(number)
            fault = self._faults.get(number)
            is_directory = inode is not None and S_ISDIR(inode.mode)
            report.directories += is_directory
            report.files += not is_directory
            if inode is None:
                fault = Fault(f"inode {number} is missing from the index")
                report.problem(fault.reason)
            elif is_directory:
                self._subdirectories.add(directory)
                if inode.parent != directory or names > 1:
                    fault = Fault(f"directory {number} has two names, or is listed outside its parent")
                    report.problem(fault.reason)
            if fault:
                report.unreadable(walk.path(name), fault)
        if walk.longest_path > MAX_PATH:
            report.notes.append(f"only a mount reaches the paths that are longer than {MAX_PATH:,} bytes")
        if extra := sum(1 for _ in self._index.entries.items()) - report.files - report.directories:
            report.problem(f"names that cannot be reached from the root: {extra:,}")

    def _check_links(self) -> None:
        report = self._report
        orphans = 0
        for number, inode in self._index.inodes.items():
            names = self._names[number] + (number == ROOT)
            links = 2 + self._subdirectories[number] if names and S_ISDIR(inode.mode) else names
            if number >= self._store.state.next_inode:
                report.problem(f"inode {number} lies past the store's counters")
            if not names and (inode.links or self._index.orphans.get(number) is None):
                report.problem(f"inode {number} cannot be reached from the root")
            elif inode.links != links:
                report.problem(f"inode {number} has {links} links, but counts {inode.links}")
            orphans += not names and not inode.links
        if orphans:
            report.notes.append(
                f"files that are deleted but open, or unfinished: {orphans:,}; the next writer frees them"
            )

    def _check_lists(self) -> None:
        index = self._index
        for table, what in (
            (index.orphans, "deletion"),
            (index.unsettled, "encoding"),
            (index.loose, "grouping"),
        ):
            for number, _ in table.items():
                inode = (
                    self._store.past.latest(number) if table is index.unsettled else index.inodes.get(number)
                )
                if inode is None or (table is index.orphans and inode.links):
                    self._report.problem(f"inode {number} is wrongly listed for {what}")
