"""Sets of inode numbers. Those of one tree lie close together, so each takes little more than a bit."""

_SHIFT = 10
_MASK = (1 << _SHIFT) - 1


class NumberSet:
    def __init__(self) -> None:
        self._blocks: dict[int, int] = {}

    def add(self, number: int) -> bool:
        """Returns whether it is new to the set."""
        block, bit = self._blocks.get(number >> _SHIFT, 0), 1 << (number & _MASK)
        self._blocks[number >> _SHIFT] = block | bit
        return not block & bit

    def __contains__(self, number: int) -> bool:
        return bool(self._blocks.get(number >> _SHIFT, 0) >> (number & _MASK) & 1)
