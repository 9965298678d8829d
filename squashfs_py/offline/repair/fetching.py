"""Bringing back lost and damaged records from a copy of the store."""

from collections.abc import Iterator
from contextlib import suppress
from stat import S_ISREG

from ...errors import DamagedError
from ...index.rows import Inode
from ...index.tables import Index
from ...store.format.appender import Appender
from ...store.format.header import DATA, DICTIONARY, TWIN, Header, digest_of
from ...store.format.policy_ids import PATCH
from ...store.hints import HASH_PREFIX
from ..check.timeline import chunk_records
from .donor import Donor
from .files import chunks_of, span
from .records import RecordRepair


class Fetching:
    """A record comes as it is, with what it leans on. Failing that its content does, and is encoded afresh."""

    def __init__(self, donor: Donor, records: RecordRepair, appender: Appender) -> None:
        self._count = 0
        self._donor = donor
        self._records = records
        self._appender = appender
        self._tried: set[int] = set()

    def run(self, tree: Index) -> int:
        """Returns how many it brought."""
        records = self._records
        self._donor.trust_ids(records.hints.items())
        for record_id, _ in records.references().items():
            self._mend(record_id)
        if any(not records.is_sound(record_id) for record_id in chunk_records(tree)):
            for key, inode in tree.past_inodes.items():
                self._mend_file(key[0], inode, {0: inode.head} if inode.head else {})
            for number, inode in tree.inodes.items():
                self._mend_file(number, inode, chunks_of(tree, number, inode))
            for record_id, _ in records.references().items():  # some may lean on those
                records.try_again(record_id)
        return self._count

    def _mend(self, record_id: int) -> None:
        records = self._records
        if records.is_sound(record_id) or records.try_again(record_id) or self._bring(record_id):
            return
        for theirs in self._equals(record_id):
            if (sound := self._donor.sound(theirs)) and theirs.kind == DATA and theirs.codec != PATCH:
                records.put_content(record_id, theirs.policy_id, sound[1], self._appender)
                self._count += 1
                return

    def _bring(self, first: int) -> bool:
        """As it is in the copy, under the same id."""
        waiting = [first]
        while waiting:
            record_id = waiting[-1]
            theirs = self._same(record_id)
            if theirs and record_id not in self._tried:
                self._tried.add(record_id)
                twin = [theirs.dictionary + 1] if theirs.dictionary else []
                waiting += [each for each in (*twin, *theirs.context) if not self._records.is_sound(each)]
                continue
            waiting.pop()
            if theirs and not self._records.is_sound(record_id) and not self._records.try_again(record_id):
                if all(map(self._is_shared, theirs.context)) and (sound := self._donor.sound(theirs)):
                    self._count += self._records.put(theirs, sound[0], self._appender)
        return self._records.is_sound(first)

    def _is_shared(self, record_id: int) -> bool:
        ours, theirs = self._records.header(record_id), self._donor.header(record_id)
        if theirs is None or theirs.kind in (DICTIONARY, TWIN):  # its other copy may stand in
            ours = ours or self._records.header(record_id + 1)
            theirs = theirs or self._donor.header(record_id + 1)
        return bool(ours and theirs and ours.digest == theirs.digest)

    def _same(self, record_id: int) -> Header | None:
        """The copy's record of that id, if it has the content that ours had."""
        theirs, known = self._donor.header(record_id), self._known_hash(record_id)
        if theirs is None or not theirs.digest.startswith(known):
            return None
        return theirs if known or record_id < self._donor.shared_below else None

    def _equals(self, record_id: int) -> Iterator[Header]:
        if same := self._same(record_id):
            yield same
        if header := self._records.header(record_id):
            yield from (each for each in self._donor.with_hash(header.digest) if each.size == header.size)

    def _known_hash(self, record_id: int) -> bytes:
        """As much of it as is left."""
        header = self._records.header(record_id)
        return header.digest if header else (self._records.hint(record_id) or b"")[:HASH_PREFIX]

    def _mend_file(self, number: int, inode: Inode, chunks: dict[int, int]) -> None:
        """The copy may have the same version of the file in other records, as when only one side has settled it."""
        lost = {
            at: each
            for at, each in chunks.items()
            if not self._records.is_sound(each) and span(inode, at) > 0
        }
        for version in self._donor.versions_of(number) if lost and S_ISREG(inode.mode) else ():
            with suppress(DamagedError):
                theirs = version.tree.find(number)
                if theirs is None or theirs.chunk_shift != inode.chunk_shift:
                    continue
                is_same = (theirs.size, theirs.mtime, theirs.ctime) == (inode.size, inode.mtime, inode.ctime)
                for position, record_id in lost.items():
                    found = version.tree.chunk(number, theirs, position)
                    if found and not self._records.is_sound(record_id):
                        self._take_if_right(record_id, version.content(found), is_same=is_same)

    def _take_if_right(self, record_id: int, content: bytes, *, is_same: bool) -> None:
        """Times alone prove nothing, so some of the hash must be left. A patch's is not that of its content."""
        known, header = self._known_hash(record_id), self._records.header(record_id)
        if known and digest_of(content).startswith(known) and (header or is_same):
            place = self._records.place(record_id)
            self._records.put_content(record_id, place.policy_id if place else 0, content, self._appender)
            self._count += 1
