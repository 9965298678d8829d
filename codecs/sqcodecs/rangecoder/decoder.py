"""The decoder that the encoder has to match, in signed integers that never overflow."""

from collections.abc import Iterable, Iterator

from ..errors import CorruptDataError
from .model import ByteContexts, Model, Step
from .parameters import Parameters


class StuckDecoderError(CorruptDataError):
    """The range has become 0, and no multiplying will bring it to the threshold."""


class Decoder:
    def __init__(self, code: bytes, parameters: Parameters) -> None:
        self._code = code
        self._parameters = parameters
        self._model = Model(parameters)
        self._range = parameters.initial_range
        self._fraction = self._position = self._steps = 0
        for _ in range(parameters.bytes_at_start):
            self._read()

    def decode(self, context: int) -> Step:
        """Decide one bit. Raises CorruptDataError where a real decoder would loop for ever."""
        if not self._range:
            raise StuckDecoderError(
                f"the range is 0 at step {self._steps}, so the decoder would hang; "
                "check the code and the parameters"
            )
        while self._range < self._parameters.threshold:
            self._range *= self._parameters.radix
            self._read()
        count0, count1 = self._model.counts(context)
        split = self._range * count0 // (count0 + count1)
        bit = int(self._fraction >= split)
        step = Step(
            self._steps, context, count0, count1, self._range, split, self._fraction, self._position, bit
        )
        if bit:
            self._fraction -= split
            self._range -= split
        else:
            self._range = split
        self._model.update(context, bit)
        self._steps += 1
        return step

    def _read(self) -> None:
        at_end = self._position >= len(self._code)
        digit = 0 if at_end else self._code[self._position] - self._parameters.offset
        self._position += 1
        # A fraction this far outside any range never returns. Left to grow, it would make time quadratic.
        if self._fraction.bit_length() <= 1024:
            self._fraction = self._fraction * self._parameters.radix + digit


def trace_decoder(code: bytes, contexts: Iterable[int], parameters: Parameters) -> Iterator[Step]:
    """Decode one bit in each of `contexts`."""
    return map(Decoder(code, parameters).decode, contexts)


def trace_bytes(code: bytes, size: int, parameters: Parameters, order: int = 0) -> Iterator[Step]:
    """Decode the bits of a ByteMessage of `size` bytes, each in the context that those before it make."""
    decoder, contexts = Decoder(code, parameters), ByteContexts(order)
    for _ in range(8 * size):
        step = decoder.decode(contexts.current)
        contexts.advance(step.bit)
        yield step


def decode_bytes(code: bytes, size: int, parameters: Parameters, order: int = 0) -> bytes:
    """The data of a ByteMessage. A code does not say where it ends, so any code gives `size` bytes."""
    out = bytearray(size)
    for step in trace_bytes(code, size, parameters, order):
        out[step.step // 8] |= step.bit << 7 - step.step % 8
    return bytes(out)
