"""A writer's own step in the store's lineage."""

from contextlib import suppress

from sqcodecs import varint

from .format.lineage import PACKED, Lineage, Step
from .identity import Identity, new_token, token_of
from .store import Store


class Signature:
    """If it cannot be written, commits go on, and count as the last writer's until it can."""

    def __init__(self, store: Store, *, is_packing: bool, is_last: bool) -> None:
        """A reproducible store can have no random name. Its step `is_last` to be written, and named by the outcome."""
        self._store = store
        self._flags = PACKED if is_packing else 0
        self._is_last = is_last
        self._start = store.state.sequence
        self._token = new_token()
        self._identity: Identity | None = None  # before the first commit
        self._is_done = False

    def before_commit(self) -> None:
        if self._is_done:
            return
        with suppress(OSError):
            if self._identity is None:
                self._identity, self._start = self._store.identity(), self._store.state.sequence
            if not self._is_last:
                sequence, before = self._store.state.sequence, self._identity.lineage
                self._write(
                    (before.at(sequence) or before).followed_by(Step(self._token, 0, self._flags), sequence)
                )

    def at_the_end(self) -> None:
        if self._is_done or not (self._is_last and self._identity):
            return
        store, before = self._store, self._identity.lineage
        step = Step(token_of(varint.pack(*store.index.saved_state), store.index.checksum), 0, self._flags)
        # What the store was before its first commit depends on who made it.
        is_new = not self._start and not self._identity.is_recorded
        with suppress(OSError):
            self._write(Lineage.starting_with(step) if is_new else before.followed_by(step, self._start))

    def _write(self, lineage: Lineage) -> None:
        assert self._identity
        self._identity.write(lineage)
        self._is_done = True
