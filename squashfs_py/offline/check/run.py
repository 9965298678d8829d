"""The steps of a check, in order."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

from ...crypto.password import Password
from ...errors import DamagedError, UnsupportedError
from ...host.backend import pack_name
from ...host.disk import Disk
from ...host.threads import thread_pool
from ...index.rows import STRAY
from ...store.key_files import KeyFiles
from ...store.store import Store
from .history import check_history
from .parity import check_parity
from .records import RecordCheck
from .report import CheckReport, Fault
from .snapshots import check_snapshots
from .tree import TreeCheck

# Given a step's name and its bytes, yields the function that hears of bytes done.
Progress = Callable[[str, int], AbstractContextManager[Callable[[int], None]]]

_CACHE = 96 << 20


def no_progress(step: str, total: int) -> AbstractContextManager[Callable[[int], None]]:
    return nullcontext(lambda size: None)


def check(
    path: str,
    progress: Progress = no_progress,
    jobs: int | None = None,
    known_faults: dict[int, Fault] | None = None,
    disk: Disk | None = None,
    password: Password | None = None,
) -> CheckReport:
    """Raises StoreError if the store does not open. `known_faults` stands in for decoding the records."""
    report = CheckReport()
    with Store(path, _CACHE, disk=disk, checking=True, password=password) as store:
        if store.flaw:
            report.problem(store.flaw)
        if store.volume:
            for flaw in store.volume.flaws():
                report.problem(flaw)
        elif store.key:
            _check_key_files(store, report)
        for name in store.identity(checking=True).damaged:
            report.problem(f"{name}, which tells this store from others, is damaged")
        index_reads = _check_index(store, report)
        check_parity(store, report, progress, index_reads=index_reads)
        try:
            check_history(store, report, compare=index_reads)
            if index_reads:
                _check_packs(store, report)
        except UnsupportedError as error:
            raise UnsupportedError(f"{path}: {error}") from None
        if not index_reads:
            report.notes.append("the files cannot be checked until the index is repaired")
            return report
        records = RecordCheck(store, report)
        if known_faults is None:
            total = sum(record.size for _, record in store.index.records.items())
            with thread_pool("check", jobs) as pool, progress("checking", total) as advance:
                records.decode(pool, advance)
        else:
            records.accept(known_faults)
        records.check_dictionaries()
        TreeCheck(store, records, report).run()
        check_snapshots(store, records, report)
        records.check_accounts()
    return report


def _check_key_files(store: Store, report: CheckReport) -> None:
    for name, is_cut_off in KeyFiles(store.path, store.disk).flaws().items():
        if is_cut_off:
            report.notes.append(
                f"a change of passwords was cut off, and left {name} with other ones; the next writer mends that"
            )
        else:
            report.problem(f"{name}, one of the two key files, is damaged or missing")


def _check_index(store: Store, report: CheckReport) -> bool:
    """Returns whether every row can be read."""
    try:
        store.index.database.verify()
    except DamagedError as error:
        report.problem(str(error))
    try:
        for table in store.index.tables:
            for _ in table.items():
                pass
    except DamagedError as error:
        report.problem(str(error))
        return False
    return True


def _check_packs(store: Store, report: CheckReport) -> None:
    listed = dict(store.index.packs.items())
    present = store.packs.numbers()
    history = range(store.state.image_pack, store.state.next_pack)
    for number in sorted({*listed, *present}):
        name = f"packs/{pack_name(number)}"
        if listed.get(number) == STRAY:
            if number in present:
                report.notes.append(
                    f"{name} is kept because not all of it could be accounted for; "
                    "if files are missing, a repair looks into it"
                )
        elif number in listed or number in history:
            try:
                pack = store.packs[number]
                if not pack.lane and (number in listed or next(pack.scan(), None)):
                    report.problem(f"the header of {name} is damaged")
            except DamagedError as error:
                report.problem(str(error))
    if not store.state.closed or any(number >= store.state.next_pack for number in present):
        report.notes.append(
            "the store is in use, or its last writer was cut off; what follows the last commit is ignored, "
            "and a repair would put it in lost+found"
        )
