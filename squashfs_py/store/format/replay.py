"""From the checkpoint to the last commit, telling a torn tail from damage."""

from typing import NamedTuple

from ...errors import DamagedError
from ...index.manifest import Position
from ...index.rows import State
from ...index.tables import Index
from .commits import Entry, find_entries, is_whole, read_entry
from .header import IMAGE
from .packs import Packs


class Replayed(NamedTuple):
    state: State
    position: Position  # where its commit ends
    flaw: str  # what is wrong with a newest commit that was synced, and so cannot be torn


def replay(packs: Packs, index: Index, synced: int) -> Replayed:
    """Apply the commits that follow the checkpoint. `synced` is the newest that a writer noted as such.

    A commit is written only once the one before it is synced. So only the newest can be torn by a power cut,
    and it is then dropped. A flaw in any other is damage, and so is one in a commit that was noted.
    """
    state, position = index.saved_state, index.resume
    commits: dict[int, Entry] = {}
    proven = state.sequence  # by the packs themselves
    for number in packs.numbers():
        if number < position.pack or not packs[number].may_hold_commits:
            continue
        for entry in find_entries(packs[number], position.offset if number == position.pack else 0):
            sequence = entry.last.header.id
            if entry.last.header.kind == IMAGE:
                proven = max(proven, sequence)
            elif sequence > state.sequence:
                commits[sequence] = entry  # a later try at the same commit replaces a torn one
                proven = max(proven, sequence - 1)
    last, flaw = proven, ""
    if newest := commits.get(proven + 1):
        if is_whole(packs, newest):
            last += 1
        elif synced > proven and is_whole(packs, newest._replace(drafts=[], unbroken=True)):
            last, flaw = proven + 1, f"data that was saved with commit {proven + 1} is damaged"
    if synced > last:
        flaw = f"commit {last + 1} was saved, but is damaged or missing"
    for sequence in range(state.sequence + 1, last + 1):
        if sequence not in commits:
            raise DamagedError(f"commit {sequence} is missing from the packs")
        found, pieces = read_entry(packs, commits[sequence])
        end = commits[sequence].last
        if not found.may_follow(state) or end.pack < position.pack:
            raise DamagedError(
                f"commit {sequence} is from another copy of the store, which was written separately"
            )
        for piece in pieces:
            index.apply(piece)
        state, position = (
            found._replace(link=packs[end.pack].salt),
            Position(end.pack, end.offset + end.length),
        )
        index.take_changes()
    return Replayed(state, position, flaw)
