"""Sets of records, at nine bytes for each record of the store."""

from array import array
from bisect import bisect_left
from collections.abc import Iterator

from ..store.store import Store


class RecordSet:
    """Can hold the records that the store had when it was made. No other id is ever in it."""

    def __init__(self, store: Store) -> None:
        self.all_ids = array("Q", (record_id for record_id, _ in store.index.records.items()))
        self._held = bytearray(len(self.all_ids))

    def add(self, record_id: int) -> bool:
        """Returns whether it is new to the set."""
        position = self.position(record_id)
        if position is None or self._held[position]:
            return False
        self._held[position] = 1
        return True

    def discard(self, record_id: int) -> None:
        if (position := self.position(record_id)) is not None:
            self._held[position] = 0

    def __contains__(self, record_id: int) -> bool:
        position = self.position(record_id)
        return position is not None and self._held[position] == 1

    def __iter__(self) -> Iterator[int]:
        return (record_id for record_id, held in zip(self.all_ids, self._held, strict=True) if held)

    def position(self, record_id: int) -> int | None:
        """In `all_ids`."""
        position = bisect_left(self.all_ids, record_id)
        return position if position < len(self.all_ids) and self.all_ids[position] == record_id else None
