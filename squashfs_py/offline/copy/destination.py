"""All that a copy asks of the place that it writes to. It calls these in their order here, from one thread."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from ...crypto.cipher import MasterKey
from ...crypto.keyring import Keyring
from ...crypto.password import Password
from ...host.backend import Backend
from ...store.store import Store


class Setup(NamedTuple):
    version: int  # of the format
    key: MasterKey | None  # records come sealed; runs, the manifest among them, are yet to be
    keyring: Keyring | None
    percent: int  # of parity


class Destination(Protocol):
    """Making one takes the place for this copy alone, or raises BusyError. Any call may be the last."""

    @property
    def is_near(self) -> bool:
        """Whether reading from it costs no more than reading the source."""

    @property
    def is_rewritten(self) -> bool:
        """Whether each copy writes all of it anew. What it holds then only decides whether it may be replaced."""

    @property
    def pack_limit(self) -> int: ...

    def keyring(self) -> Keyring | None:
        """Of the store there, or of a first copy that was cut off."""

    def held(self, password: Password) -> Store | None:
        """The store there, open until `publish` or `close`. None if there is none yet."""

    def begin(self, setup: Setup) -> Backend:
        """The first call that may change anything. The packs include those that a copy left when it was cut off."""

    def make_room(self, useless: dict[int, int]) -> None:
        """Those packs may be cut to those sizes. If they have filled the disk, no copy could get to remove them."""

    def put_runs(self, runs: Sequence[tuple[int, bytes]]) -> None:
        """New ones, by rising number. They replace any that a copy left under those numbers."""

    def put_lineage(self, name: str, content: bytes) -> None:
        """A small file at the store's top, in place of its like. It precedes the commit, and counts with that."""

    def publish(self, manifest: bytes, runs: set[int], packs: set[int]) -> None:
        """Give those packs their parity, make the new state count, and remove what no reader needs any longer."""

    def keep(self, packs: set[int]) -> None:
        """In place of the last three, when it is up to date. Only the keys, parity or leftovers may need work."""

    @property
    def sent(self) -> int:
        """The bytes written so far, of every kind."""

    def close(self) -> None: ...
