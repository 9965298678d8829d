"""Filling the new index: the tree as repaired, and all that follows from it."""

from collections import Counter
from collections.abc import Iterable
from stat import S_ISDIR, S_ISREG

from ...index.rows import STRAY, UNPATCHED, Inode
from ...index.tables import Index
from ...store.format.appender import Appender
from ...store.format.policy_ids import DEFAULT, DRAFT, EXPLICIT, PATCH, PROFILE_NAMES
from ...store.past.versions import Past
from ..check.scratch import copy_image_tables, spill
from .files import chunks_of
from .records import RecordRepair
from .survey import Survey


def fill(index: Index, tree: Index, survey: Survey, records: RecordRepair, appender: Appender) -> None:
    copy_image_tables(tree, index)
    _fill_records(index, survey, records, appender)
    for number, inode in tree.inodes.items():
        if not inode.links:
            index.orphans.put(number, 0)
        if S_ISDIR(inode.mode) and (due := tree.unsettled.get(number)):
            index.unsettled.put(number, due)
        if not S_ISREG(inode.mode):
            continue
        if due := tree.unsettled.get(number) or _due(index, inode, chunks_of(index, number, inode).values()):
            index.unsettled.put(number, due)
        if policy_id := tree.loose.get(number):
            index.loose.put(number, policy_id)
        spill(index)
    past = Past(index)
    for number in past.files():
        if (latest := past.latest(number)) and S_ISREG(latest.mode):
            held = (record_id for _, record_id in past.chunks(number))
            if due := index.unsettled.get(number) or tree.unsettled.get(number) or _due(index, latest, held):
                index.unsettled.put(number, due)
        spill(index)


def _fill_records(index: Index, survey: Survey, records: RecordRepair, appender: Appender) -> None:
    live: Counter[int] = Counter()
    for record_id, references in records.references().items():
        place = records.place(record_id)
        if place and place.pack in survey.unreadable:
            records.move_out(record_id, appender)
            place = records.place(record_id)
        if place is None:
            continue
        index.records.put(record_id, place._replace(references=references))
        live[place.pack] += place.length
        if record_id in records.dictionaries:
            index.dictionaries.put(record_id, place.policy_id)
        elif hint := records.hint(record_id):
            index.hints.put(record_id, hint)
        header = records.header(record_id) if place.policy_id == DRAFT else None
        if header and header.codec == PATCH and header.bases:
            below = index.patches.get(header.bases[0]) or UNPATCHED
            index.patches.put(record_id, below.topped(header.bases[0], place.length))
        spill(index)
    for number, size in (live | Counter(survey.unreadable)).items():
        index.packs.put(number, STRAY if number in survey.unreadable else size)


def _due(index: Index, inode: Inode, ids: Iterable[int]) -> tuple[int, int] | None:
    """A file with drafts is due to be encoded, under the default profile unless it has a policy."""
    for record_id in ids:
        if (record := index.records.get(record_id)) and record.policy_id == DRAFT:
            policy_id = inode.policy & ~EXPLICIT or DEFAULT
            return policy_id, policy_id if policy_id in PROFILE_NAMES else DEFAULT
    return None
