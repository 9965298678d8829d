"""Content that waits for a record, and the places that wait for its id."""

from collections.abc import Callable
from typing import NamedTuple

from sqcodecs.containers.recipe import Recipe

from ...errors import LostRecordError

# Where a chunk is wanted. Given a record's id, it makes a transaction of its own, and passes LostRecordError on.
Slot = Callable[[int], object]


class Chunk(NamedTuple):
    content: bytes
    digest: bytes
    slots: list[Slot]
    recipe: Recipe | None = None
    is_piece: bool = False  # only containers want it
    is_group: bool = False  # only its slices do

    def fill(self, record_id: int) -> bool:
        """Returns False if the record has gone. The slots that it did not fill then stay."""
        for done, slot in enumerate(self.slots):
            try:
                slot(record_id)
            except LostRecordError:
                del self.slots[:done]
                return False
        self.slots.clear()
        return True
