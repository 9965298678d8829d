"""Checking the records, and the index's account of them."""

from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Executor

from ...errors import DamagedError
from ...index.rows import STRAY, UNPATCHED, Record
from ...store.format.header import DATA, DICTIONARY, TWIN, Header
from ...store.format.policy_ids import PATCH
from ...store.hints import HASH_PREFIX
from ...store.store import Store
from .decoding import Verifier, fault_of
from .report import CheckReport, Fault
from .tally import Tally


class RecordCheck:
    def __init__(self, store: Store, report: CheckReport) -> None:
        self.faults: dict[int, Fault] = {}
        self.references = Tally()
        self.not_chunks: set[int] = set()
        self._store = store
        self._report = report
        self._all_headers_read = True

    def decode(self, pool: Executor, advance: Callable[[int], None]) -> None:
        verifier = Verifier(self._store.records.read, pool)
        for header, fault, _ in verifier.verdicts(self._headers(), len):
            if fault:
                self.faults[header.id] = self._explain(header, fault)
            advance(header.size)

    def accept(self, faults: dict[int, Fault]) -> None:
        """In place of `decode`, for a caller that has just decoded every record."""
        for header in self._headers():
            if header.id in faults:
                self.faults[header.id] = self._explain(header, faults[header.id])

    def check_dictionaries(self) -> None:
        for record_id, _ in self._store.index.dictionaries.items():
            lost = [copy for copy in (record_id, record_id + 1) if self._is_damaged(copy)]
            if len(lost) == 1:
                self._report.problem(f"one of the two copies of dictionary {record_id} is damaged")
            elif not lost and record_id not in self.not_chunks:
                self._report.problem(f"record {record_id} is listed as a dictionary, but is none")

    def check_accounts(self) -> None:
        """Call once the files' references are counted too."""
        index, report = self._store.index, self._report
        live: Counter[int] = Counter()
        for record_id, record in index.records.items():
            live[record.pack] += record.length
            needed = self.references[record_id]
            if record.references < needed:
                report.problem(
                    f"record {record_id} has {needed} users, but the index counts {record.references}"
                )
            report.leaked_records += record.references > needed and self._all_headers_read
            if record_id >= self._store.state.next_record or record.pack >= self._store.state.next_pack:
                report.problem(f"record {record_id} lies past the store's counters")
        listed = dict(index.packs.items())
        for number in sorted(live.keys() | listed.keys()):
            if listed.get(number) not in (STRAY, live[number]):
                report.problem(
                    f"pack {number} has {live[number]} live bytes, but the index counts {listed.get(number, 0)}"
                )
        if report.leaked_records:
            report.notes.append(
                f"records counted too often: {report.leaked_records:,}; that only wastes room, and a repair frees it"
            )

    def fault(self, record_id: int) -> Fault | None:
        if self._store.records.get(record_id) is None:
            return Fault(f"record {record_id} is lost")
        return self.faults.get(record_id)

    def _headers(self) -> Iterator[Header]:
        store = self._store
        for record_id, record in store.index.records.items():
            self._report.records += 1
            self._report.bytes += record.length if store.index.patches.get(record_id) else record.size
            is_dictionary = store.index.dictionaries.get(record_id) is not None
            if is_dictionary:
                self.references.add(record_id + 1)
            try:
                header = store.records.header(record_id)
                if not header.digest.startswith((store.index.hints.get(record_id) or b"")[:HASH_PREFIX]):
                    raise DamagedError(
                        f"record {record_id} has other content; its pack may be another store's"
                    )
            except DamagedError as error:
                self.faults[record_id] = fault_of(error)
                self._all_headers_read = False
                continue
            for context_id in header.context:
                self.references.add(context_id)
            self._check_stack(header, record)
            if header.kind != DATA:
                self.not_chunks.add(record_id)
            if header.kind == DICTIONARY and not is_dictionary:
                self._report.problem(f"dictionary {record_id} is not listed as one")
            if header.kind == TWIN and store.index.dictionaries.get(record_id - 1) is None:
                self._report.problem(f"the first copy of dictionary {record_id - 1} is not listed")
            yield header

    def _check_stack(self, header: Header, record: Record) -> None:
        patches, expected = self._store.index.patches, None
        if header.codec == PATCH and header.bases:
            expected = (patches.get(header.bases[0]) or UNPATCHED).topped(header.bases[0], record.length)
        if patches.get(header.id) != expected:
            self._report.problem(f"the index is wrong about the patches that record {header.id} is made of")

    def _is_damaged(self, record_id: int) -> bool:
        fault = self.faults.get(record_id)
        return not fault.unsupported if fault else self._store.records.get(record_id) is None

    def _explain(self, header: Header, fault: Fault) -> Fault:
        if (
            header.dictionary
            and self._is_damaged(header.dictionary)
            and self._is_damaged(header.dictionary + 1)
        ):
            return Fault(f"it leans on dictionary {header.dictionary}, of which both copies are damaged")
        for base in filter(self._is_damaged, header.bases):
            return Fault(f"it leans on record {base}, which is damaged")
        return fault
