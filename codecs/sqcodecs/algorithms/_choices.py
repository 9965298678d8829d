"""One of a growing list of items, range-coded by how often each was chosen before."""

from collections.abc import Callable

from ._range import RangeDecoder, RangeEncoder


class Choices:
    """An item starts with a weight of 1 and gains 1 each time. A choice halves the list until one is left.

    The weights are a Fenwick tree: `_sums[i]` covers the items from `i & (i + 1)` to `i`.
    """

    def __init__(self) -> None:
        self._sums = [1]
        self._total = 1

    def add(self) -> int:
        """Make one more item after the first, and return its index."""
        index, weight, step = len(self._sums), 1, 1
        while index & step:
            weight += self._sums[index - step]
            step *= 2
        self._sums.append(weight)
        self._total += 1
        return index

    def encode(self, coder: RangeEncoder, index: int) -> None:
        def is_upper(middle: int, lower_weight: int, weight: int) -> int:
            coder.encode(index >= middle, lower_weight, weight)
            return index >= middle

        self._choose(is_upper)

    def decode(self, coder: RangeDecoder) -> int:
        return self._choose(lambda middle, lower_weight, weight: coder.decode(lower_weight, weight))

    def _choose(self, is_upper: Callable[[int, int, int], int]) -> int:
        count = len(self._sums)
        low, weight = 0, self._total
        for power in reversed(range(count.bit_length())):
            middle = low + (1 << power)
            if middle > count:
                continue
            lower_weight = self._sums[middle - 1]
            if middle < count and is_upper(middle, lower_weight, weight):
                low, weight = middle, weight - lower_weight
            else:
                weight = lower_weight
                self._sums[middle - 1] += 1
        self._total += 1
        return low
