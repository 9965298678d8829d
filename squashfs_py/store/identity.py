"""The files that hold a store's lineage. There is one, unless two copies were mixed: each writer renames it."""

import os
import re
from contextlib import suppress

from blake3 import blake3

from sqcodecs import varint

from ..crypto.cipher import MasterKey
from ..host.backend import is_bad_medium
from ..host.objects import UNFINISHED, StoreFiles
from ..index.rows import State
from .format.lineage import GUESSED, MAX_SIZE, PREFIX, TOKEN_SIZE, Lineage, Step, from_file

PENDING = ".next"  # ends the name of one that only counts once a copy's commit is there
MIXED = "it is a mix of two copies that were written separately, and may lack the changes of either"

_NAME = re.compile(rf"{re.escape(PREFIX)}([0-9a-f]{{{2 * TOKEN_SIZE}}})({re.escape(PENDING)})?")
_MAX_FILES = 4096
_TRIES = 8


def is_lineage_file(name: str) -> bool:
    return bool(_NAME.fullmatch(name.removesuffix(UNFINISHED)))


def is_mixed(files: StoreFiles, key: MasterKey | None, state: State) -> bool:
    """Reads no file where there is just one."""
    return sum(map(is_lineage_file, files.names(""))) > 1 and Identity(files, key, state, b"").is_mixed


def new_token() -> bytes:
    return os.urandom(TOKEN_SIZE)


def token_of(*facts: bytes) -> bytes:
    return blake3(b"".join(facts)).digest(TOKEN_SIZE)


class Identity:
    """As of one commit. Read it after the commits, since a writer names itself before its first."""

    def __init__(
        self, files: StoreFiles, key: MasterKey | None, state: State, mark: bytes, *, checking: bool = False
    ) -> None:
        """`mark` tells this store from others if it has no lineage. For `checking`, a bad sector is damage."""
        self._checking = checking
        self._files = files
        self._key = key
        self._state = state
        self.damaged: list[str] = []  # by name
        self.found: dict[str, Lineage] = {}
        for _ in range(_TRIES):
            if self._read_all():
                break
        newest = self._unreplaced()
        self.newest = newest[0] if newest else None  # as it was written
        known = self.newest and self.newest.at(state.sequence)
        self.is_mixed = len(newest) > 1
        self.is_ahead = bool(newest) and known is None  # as when a copy has just written the store
        self.is_recorded = known is not None
        guess = Step(token_of(varint.pack(*state), mark), state.sequence, GUESSED * bool(state.sequence))
        self.lineage = known or Lineage.starting_with(guess)

    @property
    def was_plain(self) -> bool:
        """Whether its files have been in a store that is not encrypted: this one, or one that it was copied from."""
        return self._key is None or bool(self.lineage.receipt and self.lineage.receipt.was_plain)

    def write(self, lineage: Lineage) -> None:
        """In place of all others. Durable on return. For whoever holds the writer's lock."""
        lineage = lineage.replacing(tuple(each.steps[-1].token for each in self.found.values()))
        self._files.replace(lineage.name, [lineage.to_file(self._key)])
        self._files.sync_folder("")
        with suppress(OSError):
            remove_others(self._files, lineage.name)

    def _read_all(self) -> bool:
        """False if a writer has replaced one meanwhile."""
        self.damaged, self.found = [], {}
        for name in sorted(filter(_NAME.fullmatch, self._files.names("")))[:_MAX_FILES]:
            try:
                lineage = from_file(self._content(name), self._key)
            except FileNotFoundError:
                if name not in self._files.names(""):
                    return False
                lineage = None
            if lineage is None or lineage.name != name.removesuffix(PENDING):
                self.damaged.append(name)
            elif not name.endswith(PENDING) or self._has_arrived(lineage):
                self.found[name] = lineage
        return True

    def _content(self, name: str) -> bytes:
        for _ in range(2):
            try:
                with self._files.open(name) as file:
                    return file.read(0, MAX_SIZE)
            except OSError as error:
                if not (self._checking and is_bad_medium(error)):
                    raise
        return b""

    def _has_arrived(self, lineage: Lineage) -> bool:
        receipt, state = lineage.receipt, self._state
        return receipt is not None and (lineage.base, receipt.next_pack) == (state.sequence, state.next_pack)

    def _unreplaced(self) -> list[Lineage]:
        """The longest first."""
        found = sorted(
            {each.name: each for each in self.found.values()}.values(), key=lambda each: -each.length
        )
        replaced: set[bytes] = set()
        forgotten: dict[bytes, int] = {}  # the most steps that any has dropped, by root
        for each in found:
            replaced |= set(each.names) - {each.steps[-1].token}
            forgotten[each.root] = max(each.dropped, forgotten.get(each.root, 0))
        return [
            each
            for each in found
            if each.steps[-1].token not in replaced and each.length > forgotten[each.root]
        ] or found


def remove_others(files: StoreFiles, name: str) -> None:
    for other in files.names(""):
        if other != name and is_lineage_file(other):
            with suppress(IsADirectoryError):
                files.remove(other)
