"""What both sides share: messages, the adaptive counts, and the record of one bit."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from .parameters import ParameterError, Parameters

MAX_ORDER = 8

Message = Iterable[tuple[int, int]]  # a context and a bit, for each bit


class Step(NamedTuple):
    """The state in which a bit is decided: after the bytes for it were read, before anything is updated."""

    step: int
    context: int
    count0: int
    count1: int
    range: int
    split: int
    fraction: int
    position: int  # bytes read so far, counting those past the end
    bit: int


class Model:
    def __init__(self, parameters: Parameters) -> None:
        self._parameters = parameters
        self._fresh = parameters.initial_count, parameters.initial_count
        self._counts: dict[int, tuple[int, int]] = {}

    def counts(self, context: int) -> tuple[int, int]:
        return self._counts.get(context, self._fresh)

    def update(self, context: int, bit: int) -> None:
        counts = list(self.counts(context))
        counts[bit] += self._parameters.increment
        if sum(counts) > self._parameters.limit:
            counts = [(count + 1) // 2 for count in counts]
        self._counts[context] = counts[0], counts[1]


class ByteContexts:
    """The context of a bit in a byte: the last `order` bytes, then one byte with a 1 and the bits so far."""

    def __init__(self, order: int) -> None:
        if not 0 <= order <= MAX_ORDER:
            raise ParameterError(f"the order cannot be {order}; give one from 0 to {MAX_ORDER}")
        self._mask = (1 << 8 * order) - 1
        self._history = 0
        self._partial = 1

    @property
    def current(self) -> int:
        return self._history << 8 | self._partial

    def advance(self, bit: int) -> None:
        self._partial = self._partial << 1 | bit
        if self._partial > 255:
            self._history = (self._history << 8 | self._partial & 255) & self._mask
            self._partial = 1


class ByteMessage:
    """Bytes as a message: high bit first, each in the context of `order` bytes and the bits before it."""

    def __init__(self, data: bytes, order: int = 0) -> None:
        self.data = data
        self.order = order

    def __iter__(self) -> Iterator[tuple[int, int]]:
        contexts = ByteContexts(self.order)
        for byte in self.data:
            for shift in reversed(range(8)):
                bit = byte >> shift & 1
                yield contexts.current, bit
                contexts.advance(bit)
