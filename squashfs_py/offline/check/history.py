"""Checking that the packs alone can rebuild the tree and its snapshots."""

from itertools import zip_longest

from ...errors import DamagedError
from ...host.backend import pack_name
from ...index.schemas import IMAGE_TABLES
from ...index.tables import Index, Piece
from ...store.format.commits import Entry, find_entries, read_entry
from ...store.format.header import COMMIT, IMAGE
from ...store.store import Store
from .report import CheckReport
from .scratch import scratch_index, spill


def check_history(store: Store, report: CheckReport, *, compare: bool) -> None:
    """Replay the image and the commits since. With `compare`, the result must equal the store's tree."""
    rebuilt = scratch_index()
    try:
        sequence = _apply(store, rebuilt, _image(store))
    except DamagedError as error:
        report.problem(f"the copy of the names in packs/{pack_name(store.state.image_pack)} is lost: {error}")
        return
    commits = _commits(store)
    for wanted in range(sequence + 1, store.state.sequence + 1):
        try:
            if wanted not in commits:
                raise DamagedError("it is not in the packs")
            _apply(store, rebuilt, commits.pop(wanted))
        except DamagedError as error:
            report.problem(f"commit {wanted} is lost: {error}")
            return
    for table in IMAGE_TABLES if compare else ():
        rows = zip_longest(rebuilt.tables[table].items(), store.index.tables[table].items())
        if any(ours != theirs for ours, theirs in rows):
            report.problem("index.db and the packs disagree about the files")


def _image(store: Store) -> Entry:
    for entry in find_entries(store.packs[store.state.image_pack]):
        if entry.last.header.kind == IMAGE:
            return entry
    raise DamagedError("it has no end")


def _commits(store: Store) -> dict[int, Entry]:
    commits = {}
    for number in store.packs.numbers():
        try:
            if (
                store.state.image_pack < number <= store.position.pack
                and store.packs[number].may_hold_commits
            ):
                for entry in find_entries(store.packs[number]):
                    if entry.last.header.kind == COMMIT:
                        commits[entry.last.header.id] = entry._replace(drafts=[])
        except DamagedError:
            continue  # its commits show as missing
    return commits


def _apply(store: Store, rebuilt: Index, entry: Entry) -> int:
    state, pieces = read_entry(store.packs, entry)
    for piece in pieces:
        if piece.table in IMAGE_TABLES:
            rebuilt.apply(piece)
            spill(rebuilt)
        else:
            _parse(rebuilt, piece)
    return state.sequence


def _parse(index: Index, piece: Piece) -> None:
    if piece.table >= len(index.tables):
        raise DamagedError("it names a table that does not exist")
    schema = index.tables[piece.table].schema
    (schema.unpack_keys if piece.deletes else schema.unpack_rows)(piece.blob)
