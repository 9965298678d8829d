"""A count for each of millions of numbers."""

from array import array
from collections.abc import Iterator

_PAGE_SHIFT = 6
_PAGE_MASK = (1 << _PAGE_SHIFT) - 1
_BLANK = array("I", [0] * (1 << _PAGE_SHIFT))
_MOST = (1 << 32) - 1


class Tally:
    """About 7 bytes for each number where they lie close together, as ids do. Counts stop at 2 ** 32 - 1."""

    def __init__(self) -> None:
        self._pages: dict[int, array[int]] = {}

    def __getitem__(self, number: int) -> int:
        page = self._pages.get(number >> _PAGE_SHIFT)
        return page[number & _PAGE_MASK] if page else 0

    def add(self, number: int, amount: int = 1) -> int:
        """Returns the new count."""
        page = self._pages.get(number >> _PAGE_SHIFT)
        if page is None:
            page = self._pages[number >> _PAGE_SHIFT] = _BLANK[:]
        count = page[number & _PAGE_MASK] = min(_MOST, page[number & _PAGE_MASK] + amount)
        return count

    def items(self) -> Iterator[tuple[int, int]]:
        """The numbers that were counted, in order, with their counts."""
        for page in sorted(self._pages):
            for number, count in enumerate(self._pages[page], page << _PAGE_SHIFT):
                if count:
                    yield number, count
