"""A writer's own step in the store's lineage."""

from contextlib import suppress

from sqcodecs import varint

from .format.lineage import PACKED, PROVISIONAL, Lineage, Step
from .identity import Identity, new_token, token_of
from .store import Store


class Signature:
    """If it cannot be written, commits go on, and count as the last writer's until it can.

    Packing one tree twice gives the same bytes, unless they are sealed. So that step has no random token: it gets
    a provisional one, and at the end one that is a hash of the outcome.
    """

    def __init__(self, store: Store, *, is_packing: bool) -> None:
        self.is_repeatable = is_packing and not store.key
        self._store = store
        self._flags = PACKED if is_packing else 0
        self._token = new_token()
        self._identity: Identity | None = None  # before the first commit
        self._written: Lineage | None = None

    def before_commit(self) -> None:
        if self._written:
            return
        with suppress(OSError):
            identity = self._identity = self._identity or self._store.identity()
            sequence = self._store.state.sequence
            before = identity.lineage.at(sequence) or identity.lineage
            if not self.is_repeatable:
                lineage = before.followed_by(Step(self._token, 0, self._flags), sequence)
            elif sequence or identity.is_recorded:
                token = token_of(before.steps[-1].token, varint.pack(sequence))
                lineage = before.followed_by(Step(token, 0, PACKED | PROVISIONAL), sequence)
            else:  # what it was when empty depends on who made it, and when
                lineage = Lineage.starting_with(Step(token_of(), 0, PACKED | PROVISIONAL))
            identity.write(lineage)
            self._written = lineage

    def at_the_end(self) -> None:
        lineage, index = self._written, self._store.index
        if not (self._identity and lineage and lineage.steps[-1].flags & PROVISIONAL):
            return
        *before, provisional = lineage.steps
        step = Step(token_of(provisional.token, varint.pack(*index.saved_state), index.checksum), 0, PACKED)
        lineage = lineage._replace(root=lineage.root if before else step.token, steps=(*before, step))
        with suppress(OSError):
            self._identity.write(lineage.replacing((provisional.token,)))
            self._written = lineage
