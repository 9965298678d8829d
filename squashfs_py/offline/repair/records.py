"""Choosing a sound copy of each record, and restoring lost ones from what else holds their content."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import suppress

from sqcodecs.choose.chooser import choose
from sqcodecs.choose.similarity import signature
from sqcodecs.encoded import RECIPE
from sqcodecs.policy import Policy

from ...errors import DamagedError, StoreError
from ...index.rows import Record, Stack
from ...index.schemas import HINTS, PATCHES, RECORDS
from ...store.format.appender import Appender
from ...store.format.content import decode_record
from ...store.format.header import DATA, DICTIONARY, TWIN, Header, digest_of
from ...store.format.packs import DATA_LANE, SPARE, Packs
from ...store.format.patch import unpack_patch
from ...store.format.policy_ids import CODEC_FEATURES, DRAFT, PATCH
from ...store.hints import HASH_PREFIX
from ..check.decoding import Verifier, fault_of
from ..check.report import Fault
from ..check.scratch import spill
from ..check.tally import Tally
from ..check.timeline import chunk_records
from .history import History
from .old_index import OldIndex
from .survey import Survey, place_of


class RecordRepair:
    def __init__(
        self, packs: Packs, survey: Survey, history: History, old: OldIndex | None, pool: Executor
    ) -> None:
        self.faults: dict[int, Fault] = {}
        self.dictionaries: set[int] = set()  # by the id of the first copy, whichever is left
        self.restored = 0
        self.hints = survey.index.hints
        self._packs = packs
        self._survey = survey
        self._places = survey.places
        self._history = history
        self._old = old
        self._pool = pool
        self._verifier = Verifier(self._read, pool)

    def place(self, record_id: int) -> Record | None:
        """A record whose header is damaged keeps its old place: its hash may still show there, for healing."""
        if place := self._places.get(record_id):
            return place
        remembered = self._history.index.records.get(record_id), self._remembered(RECORDS.number, record_id)
        for old in remembered:
            if isinstance(old, Record) and old.pack in self._survey.unreadable:
                with suppress(DamagedError):
                    if self._may_lie_at(record_id, old):
                        self.faults[record_id] = Fault(f"record {record_id} is damaged or cut short")
                        return old
        return None

    def may_be_chunk(self, record_id: int, room: int) -> bool:
        place = self.place(record_id)
        return not self._is_dictionary(record_id) and (place is None or place.size <= room)

    def header(self, record_id: int) -> Header | None:
        place = self.place(record_id)
        with suppress(DamagedError):
            return place and self._packs[place.pack].header(place.offset)
        return None

    def headers(self) -> Iterator[Header]:
        for record_id, _ in self._places.items():
            if header := self.header(record_id):
                yield header

    def content_digest(self, header: Header | None) -> bytes | None:
        """A patch's header does not tell, so it has none unless it can be read."""
        with suppress(StoreError):
            if header:
                return digest_of(self._verifier.content(header)) if header.codec == PATCH else header.digest
        return None

    def patched_over(self, sound: Iterable[Header]) -> set[int]:
        """The patches under those records that were only earlier states of one chunk.

        The record at the bottom is never among them: another file may have come to share it since.
        """
        below, shared = set[int](), set[int]()
        patches = [header for header in sound if header.codec == PATCH]
        for header in patches:  # which grows
            base = self.header(header.bases[0])
            if not base or base.codec != PATCH:
                continue
            if self._shares_base(header):
                shared.add(base.id)
            if base.id not in below:
                below.add(base.id)
                patches.append(base)
        return below - shared

    def sound_under(self, record_id: int) -> int:
        """The newest state of a chunk that can still be read: that record, one under its patches, or 0."""
        while record_id in self.faults or not self._places.get(record_id):
            header = self.header(record_id)
            stack = self._history.index.patches.get(record_id) or self._remembered(PATCHES.number, record_id)
            if header and header.codec == PATCH and header.bases:
                record_id = header.bases[0]
            elif isinstance(stack, Stack) and stack.base < record_id:
                record_id = stack.base
            else:
                return 0
        return record_id

    def hint(self, record_id: int) -> bytes | None:
        return self.hints.get(record_id) or self._remembered_hint(record_id)

    def decode(self, advance: Callable[[int], None]) -> None:
        for header, fault, features in self._verifier.verdicts(self._own_headers(), signature):
            if fault:
                self.faults[header.id] = fault
            self._note(header, features)
            advance(header.size)
        if self._survey.older_copies:
            for record_id in sorted(self.faults):
                self._try_every_copy(record_id)

    def references(self) -> Tally:
        """How many chunks and needed records need each record."""
        counts = Tally()
        for record_id in chunk_records(self._history.index):
            self.refer(counts, record_id)
        return counts

    def refer(self, counts: Tally, record_id: int) -> None:
        waiting = [record_id] if record_id else []
        while waiting:
            record_id = waiting.pop()
            if counts.add(record_id) > 1:
                continue
            if record_id in self.dictionaries:
                waiting.append(record_id + 1)
            elif header := self.header(record_id):
                waiting += header.context

    def restore(self, needed: Tally, appender: Appender) -> None:
        """From a dictionary's other copy, or from any record with the same hash, such as a chunk's draft."""
        for record_id in sorted(self.dictionaries):
            if record_id and needed[record_id]:
                self._restore_dictionary(record_id, appender)
        damaged = [header for header in map(self.header, sorted(self.faults)) if header and needed[header.id]]
        equals = self._equals([header for header in damaged if header.kind == DATA and header.codec != PATCH])
        for header in damaged if equals else ():
            self._try_every_copy(header.id)  # its base may just have been restored
            if (
                header.id in self.faults
                and not self.faults[header.id].unsupported
                and header.digest in equals
                and equals[header.digest].size == header.size  # or the hash in its header is false
            ):
                self.put_content(
                    header.id, header.policy_id, self._verifier.content(equals[header.digest]), appender
                )
                self.restored += 1

    def is_sound(self, record_id: int) -> bool:
        """Or beyond this installation to judge."""
        fault = self.faults.get(record_id)
        return self._places.get(record_id) is not None and (fault is None or fault.unsupported)

    def try_again(self, record_id: int) -> bool:
        """Returns whether it is sound, now that what it leans on may be."""
        if not self.is_sound(record_id):
            self._try_every_copy(record_id)
        return self.is_sound(record_id)

    def put_content(self, record_id: int, policy_id: int, content: bytes, appender: Appender) -> None:
        """A new record for that id, which leans on nothing."""
        codec, filter_id, payload = choose(content, Policy("fast"))[0]
        alone = Header(
            DATA, record_id, policy_id, codec, filter_id, len(content), len(payload), digest_of(content)
        )
        decode_record(alone, payload)
        self._append(alone, payload, appender)
        self.hints.put(record_id, self.hint(record_id) or alone.digest[:HASH_PREFIX])

    def put(self, header: Header, payload: bytes, appender: Appender) -> bool:
        """A record from elsewhere, if it can be read here. Returns whether it could."""

        def read(record_id: int) -> tuple[Header, bytes]:
            return (header, payload) if record_id == header.id else self._read(record_id)

        try:
            content = Verifier(read, self._pool).content(header)
        except StoreError:
            return False
        self._append(header, payload, appender)
        self._note(header, signature(content) if header.policy_id != DRAFT else None)
        return True

    def move_out(self, record_id: int, appender: Appender) -> None:
        """Copy a record as it is, so that its pack is no longer needed."""
        with suppress(DamagedError):
            header, payload = self._read(record_id)
            lane = SPARE if header.kind == TWIN else DATA_LANE
            self._places.put(record_id, place_of(appender.append(lane, [(header, payload)])[0]))

    def _note(self, header: Header, features: bytes | None) -> None:
        feature = CODEC_FEATURES.get(header.codec)
        if feature and self._history.index.features.get(feature) is None:
            self._history.index.features.put(feature, 0)
        if header.kind != DATA:
            self.dictionaries.add(header.id - (header.kind == TWIN))
        elif header.policy_id != DRAFT:
            features = b"" if header.codec == RECIPE else features  # nothing should lean on one
            self.hints.put(header.id, header.digest[:HASH_PREFIX] + (features or b""))
            spill(self._survey.index)

    def _equals(self, damaged: list[Header]) -> dict[bytes | None, Header]:
        """Sound records with their content, by its hash. Of a chunk's patches, only a version's newest counts."""
        digests, sizes = {header.digest for header in damaged}, {header.size for header in damaged}
        candidates = [
            header
            for header in (self.headers() if damaged else ())
            if header.id not in self.faults
            and (header.size in sizes if header.codec == PATCH else header.digest in digests)
        ]
        superseded = self.patched_over(candidates)
        return {self.content_digest(header): header for header in candidates if header.id not in superseded}

    def _shares_base(self, patch: Header) -> bool:
        """Whether a snapshot or another file had the state under that patch. In doubt, one had."""
        try:
            return unpack_patch(*self._read(patch.id)).shares_base
        except DamagedError:
            return True

    def _own_headers(self) -> Iterator[Header]:
        """Leaves out records that came in a pack of another store, as far as a remembered hash tells."""
        for header in self.headers():
            hint = self._remembered_hint(header.id)
            if not hint or header.digest.startswith(hint[:HASH_PREFIX]):
                yield header
            elif place := self._places.get(header.id):
                self._survey.unreadable.add(place.pack)
                self._places.delete(header.id)

    def _remembered_hint(self, record_id: int) -> bytes | None:
        hint = self._history.index.hints.get(record_id) or self._remembered(HINTS.number, record_id)
        return hint if isinstance(hint, bytes) else None

    def _is_dictionary(self, record_id: int) -> bool:
        return record_id in self.dictionaries or record_id - 1 in self.dictionaries

    def _restore_dictionary(self, record_id: int, appender: Appender) -> None:
        copies = {record_id: DICTIONARY, record_id + 1: TWIN}
        faults = [self.faults.get(copy) for copy in copies]
        headers = filter(None, map(self.header, copies))
        sound = [each.id for each in headers if each.id not in self.faults and each.kind == copies[each.id]]
        if len(sound) == 2 or any(fault and fault.unsupported for fault in faults):
            return
        if sound:
            header, payload = self._read(sound[0])
            del copies[sound[0]]
            lost, kind = copies.popitem()
            self._append(header._replace(id=lost, kind=kind), payload, appender)
            self.restored += 1
            return
        self.dictionaries.remove(record_id)
        for copy in copies:
            if place := self._places.get(copy):
                self._survey.unreadable.add(place.pack)
                self._places.delete(copy)

    def _append(self, header: Header, payload: bytes, appender: Appender) -> None:
        (found,) = appender.append(SPARE if header.kind == TWIN else DATA_LANE, [(header, payload)])
        self._places.put(header.id, place_of(found))
        self.faults.pop(header.id, None)

    def _try_every_copy(self, record_id: int) -> None:
        newest = self._places.get(record_id)
        if newest is None:
            return
        wanted = self.header(record_id)
        for place in newest, *self._survey.older_copies.get(record_id, ()):
            self._places.put(record_id, place)
            try:
                header = self._read(record_id)[0]
                if wanted and header.digest != wanted.digest:  # a copy has given its id to other content
                    continue
                self._verifier.content_afresh(header)
            except StoreError as error:
                if place is newest:
                    self.faults[record_id] = fault_of(error)
            else:
                del self.faults[record_id]
                self.restored += place is not newest
                return
        self._places.put(record_id, newest)

    def _read(self, record_id: int) -> tuple[Header, bytes]:
        place = self._survey.index.lock.run(self._places.get, record_id)
        if place is None:
            raise DamagedError(f"record {record_id} is lost")
        return self._packs[place.pack].record(place.offset, place.length)

    def _may_lie_at(self, record_id: int, place: Record) -> bool:
        """Whether what lies there has lost its header, or is this chunk cut short."""
        pack = self._packs[place.pack]
        try:
            header = pack.header(place.offset)
        except DamagedError:
            return place.offset < pack.size
        is_cut = place.offset + place.length > pack.size
        return is_cut and (header.kind, header.id, header.size) == (DATA, record_id, place.size)

    def _remembered(self, table: int, record_id: int) -> object:
        return self._old and self._old.get(table, record_id)
