"""Numbers for a repaired store that nothing, lost or not, has had before."""

from itertools import chain

from ...errors import DamagedError
from ...index.rows import MAX_NUMBER, State
from ..check.timeline import chunk_records
from .history import History
from .survey import Survey

_IDS_PER_PACK = 1 << 22  # a writer keeps its ids below this many for each pack so far


class Counters:
    def __init__(self, history: History, survey: Survey) -> None:
        index, state = history.index, history.state
        self.next_pack = max(state.next_pack, max(survey.numbers, default=0) + 1)
        self._sequence = max(0, state.sequence)
        self._highest_sequence = max([self._sequence, *(layer.sequence for layer in survey.layers)])
        inodes = chain(
            [state.next_inode - 1],
            (number for number, _ in index.inodes.items()),
            (max(key[0], number) for key, number in index.entries.items()),
            (key[0] for key, _ in index.chunks.items()),
            (number for number, _ in index.snapshots.items()),
            (max(key) for key, _ in index.past_inodes.items()),
            (max(key[0], key[-1], number) for key, number in index.past_entries.items()),
            (max(key[0], key[-1]) for key, _ in index.past_chunks.items()),
        )
        self._next_inode = max(inodes) + 1
        self._next_record = max(chain([state.next_record - 1, survey.highest_id], chunk_records(index))) + 1
        if history.doubt or not state.closed or self.next_pack > state.next_pack:
            self._next_record = max(self._next_record + 1, self.next_pack * _IDS_PER_PACK)
        if max(self._next_inode, self._next_record, self.next_pack, self._highest_sequence) > MAX_NUMBER // 2:
            raise DamagedError(
                "its counters are past anything that a writer reaches, so it cannot be repaired"
            )

    def new_inode(self) -> int:
        self._next_inode += 1
        return self._next_inode - 1

    def new_record(self) -> int:
        self._next_record += 1
        return self._next_record - 1

    def state(self, *, same_tree: bool) -> State:
        """An image of the same tree is no new commit, so the old index holds until the new one is in place."""
        same = same_tree and self._highest_sequence == self._sequence
        return State(self._highest_sequence + (not same), self._next_inode, self._next_record, closed=1)
