"""One of the two stores, as a copy sees it."""

from shlex import quote
from typing import NoReturn

from ...errors import DamagedError, StoreError
from ...store.store import Store
from .runs import Runs


class CopyDamageError(StoreError):
    """Either side is damaged. The message says which, and what to do."""


class Side:
    def __init__(self, store: Store, name: str, other: str | None) -> None:
        """`other` is a store that may have what this one has lost."""
        self.store = store
        self.name = name
        self.other = other
        self.identity = store.identity()
        self.lineage = self.identity.lineage
        if store.flaw:
            self.fail(store.flaw)
        try:
            self.runs = Runs(store.index, self.blame)
        except DamagedError as error:
            self.fail(error)

    def blame(self, cause: object) -> CopyDamageError:
        helper = f" --from {quote(self.other)}" if self.other else ""
        way_out = f"run `sqstore repair {quote(self.name)}{helper}`"
        if self.store.volume:
            way_out = "copy its source to a new place"
        return CopyDamageError(f"{self.name}: {cause}; nothing was replaced; {way_out}")

    def fail(self, cause: object) -> NoReturn:
        raise self.blame(cause) from None
