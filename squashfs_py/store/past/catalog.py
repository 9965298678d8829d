"""The snapshots of a store."""

import os
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from typing import NamedTuple

from ...errors import DamagedIndexError, StoreError
from ...index.rows import MAX_NAME, is_valid_name
from ...index.tables import Index

MAX_SNAPSHOTS = 50_000
FOLDER_NAME = ".snapshots"  # at the top of a mount, which shows them there


class Snapshot(NamedTuple):
    number: int  # taken from the inodes' counter
    name: str
    time: int  # nanoseconds since 1970


class _Loaded(NamedTuple):
    numbers: list[int]
    by_number: dict[int, Snapshot]
    by_name: dict[str, Snapshot]
    unswept: set[int]


class Catalog:
    """Safe to call from several threads, with or without the store's lock. It is read when first needed."""

    def __init__(self, index: Index) -> None:
        # They hear of each snapshot that came or went, with none of the store's locks held.
        self.listeners: list[Callable[[Snapshot], None]] = []
        self._index = index
        self._view = index.lock.run
        self._loaded: _Loaded | None = None

    def __len__(self) -> int:
        return len(self._load().numbers)

    def __contains__(self, number: int) -> bool:
        return number in self._load().by_number

    def all(self) -> list[Snapshot]:
        """The oldest first."""
        return self._view(lambda: list(self._load().by_number.values()))

    def find(self, name: str) -> Snapshot | None:
        return self._load().by_name.get(name)

    def get(self, name: str) -> Snapshot:
        if snapshot := self.find(name):
            return snapshot
        meant = _plain(name)
        way_out = next(
            (f"did you mean {each.name!r}?" for each in self.all() if meant and _plain(each.name) == meant),
            "`sqstore snapshot list` shows those that there are",
        )
        raise StoreError(f"no snapshot is named {name!r}; {way_out}")

    def newest(self) -> Snapshot | None:
        numbers, by_number, *_ = self._load()
        return self._view(lambda: by_number[numbers[-1]] if numbers else None)

    def between(self, after: int, last: int) -> list[Snapshot]:
        """Those with after < number <= last."""
        numbers, by_number, *_ = self._load()
        return self._view(
            lambda: [
                by_number[each]
                for each in numbers[bisect_right(numbers, after) : bisect_right(numbers, last)]
            ]
        )

    def first_after(self, number: int) -> int | None:
        """The number of the oldest that is newer. Call under the store's lock."""
        numbers = self._load().numbers
        at = bisect_right(numbers, number)
        return numbers[at] if at < len(numbers) else None

    def last_before(self, number: int) -> int:
        """The number of the newest that is older, or 0. Call under the store's lock."""
        numbers = self._load().numbers
        at = bisect_left(numbers, number)
        return numbers[at - 1] if at else 0

    def unswept(self) -> list[int]:
        """The numbers of deleted snapshots whose past rows may still be there."""
        return self._view(lambda: sorted(self._load().unswept))

    def require_free(self, name: str) -> None:
        """Raise StoreError unless a new snapshot can have this name."""
        require_valid(name)
        if self.find(name):
            raise StoreError(f"a snapshot named {name!r} exists; choose another name, or delete it first")
        if len(self) >= MAX_SNAPSHOTS:
            raise StoreError(f"a store holds at most {MAX_SNAPSHOTS:,} snapshots; delete or prune some")

    def note_added(self, snapshot: Snapshot) -> None:
        """This and the next two follow a transaction, under the store's lock."""
        _add(self._load(), snapshot)

    def note_deleted(self, snapshot: Snapshot) -> None:
        numbers, by_number, by_name, unswept = self._load()
        del numbers[bisect_left(numbers, snapshot.number)], by_number[snapshot.number], by_name[snapshot.name]
        unswept.add(snapshot.number)

    def note_swept(self, number: int) -> None:
        self._load().unswept.discard(number)

    def _load(self) -> _Loaded:
        return self._loaded or self._view(self._read)

    def _read(self) -> _Loaded:
        if self._loaded is None:
            loaded = _Loaded([], {}, {}, set())
            for number, (time, name) in self._index.snapshots.items():
                if not name:
                    loaded.unswept.add(number)
                elif not is_valid_name(name) or os.fsdecode(name) in loaded.by_name:
                    raise DamagedIndexError("a snapshot's name is malformed, or given twice")
                elif len(loaded.numbers) == MAX_SNAPSHOTS:
                    raise DamagedIndexError(f"there are more snapshots than the limit of {MAX_SNAPSHOTS:,}")
                else:
                    _add(loaded, Snapshot(number, os.fsdecode(name), time))
            self._loaded = loaded
        return self._loaded


def require_valid(name: str) -> None:
    """It must do as the name of a folder."""
    try:
        encoded = os.fsencode(name)
    except UnicodeError:
        encoded = b""
    if not is_valid_name(encoded) or len(encoded) > MAX_NAME or os.fsdecode(encoded) != name:
        raise StoreError(
            f"{name[:MAX_NAME]!r} cannot name a snapshot; use 1 to {MAX_NAME} bytes with no slash, and not '.' or '..'"
        )


def _plain(name: str) -> str:
    """Without the slips of typing or pasting one: case, spaces, a script's CR, or the path that it has in a mount."""
    return name.strip().rstrip("/").rpartition("/")[2].casefold()


def _add(loaded: _Loaded, snapshot: Snapshot) -> None:
    loaded.numbers.append(snapshot.number)
    loaded.by_number[snapshot.number] = loaded.by_name[snapshot.name] = snapshot
