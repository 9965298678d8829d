"""The encoder for any decoder: it finds a code whenever there is one.

The range and the splits depend on the message alone; the code only steers `fraction`. So a forward pass
follows the set of all fractions that some code could give the decoder while it decides every bit so far
correctly. The 256 bytes are 256 digits in a row and the radix is at most 256, so that set is always an
interval. If it becomes empty, no code exists. Otherwise a backward pass picks a final fraction and undoes
each step, which yields the digits from last to first. Carries are just what the division leaves over.

This also covers digits outside 0 to radix - 1. With radix 256 and offset 1 there is no digit 255, but byte 0
is the digit -1, and "d, 255" has the value of "d + 1, -1". That is sound only if the decoder decides the same
with d + 1 until the -1 arrives, which the intervals know.
"""

from collections.abc import Iterator
from typing import NamedTuple

from ..errors import CodecError
from .model import Message, Model, Step
from .parameters import Parameters

_NO_ROOM = "its split is 0, which leaves no room for a 0 bit; raise the threshold or lower the limit"


class UnencodableError(CodecError):
    """No string of bytes makes this decoder give this message."""

    def __init__(self, step: int, reason: str) -> None:
        super().__init__(f"no code gives step {step} of this message: {reason}")
        self.step = step


class _Read(NamedTuple):
    """What may be said of the fraction just before the decoder reads a byte."""

    least: int
    most: int
    subtracted: int  # since the byte before


def encode(message: Message, parameters: Parameters) -> bytes:
    """A code that decodes to `message`; raises UnencodableError if there is none.

    If the digits 0 to radix - 1 can do it with the fraction inside the range, it uses no others. Zero digits
    at the end are left off.
    """
    digits = _Plan(_shape(message, parameters), parameters).best_digits()
    return _to_bytes(digits, parameters)


def trace_encoder(message: Message, parameters: Parameters) -> Iterator[Step]:
    """The encoder's steps. Each holds the fraction that the decoder is meant to have: the code less `low`."""
    if iter(message) is message:
        message = list(message)  # it is needed twice
    digits = _Plan(_shape(message, parameters), parameters).best_digits()

    def steps() -> Iterator[Step]:
        fraction = position = 0
        for step in _shape(message, parameters):
            for digit in digits[position : step.position]:
                fraction = fraction * parameters.radix + digit
            yield step._replace(fraction=fraction)
            fraction -= step.split * step.bit
            position = step.position

    return steps()


def _shape(message: Message, parameters: Parameters) -> Iterator[Step]:
    """The steps as far as the message settles them, which is all but the fraction."""
    model = Model(parameters)
    span, position = parameters.initial_range, parameters.bytes_at_start
    for number, (context, bit) in enumerate(message):
        if bit not in (0, 1):
            raise ValueError(f"step {number} of the message has the bit {bit!r}")
        if not span:
            raise UnencodableError(number - 1, _NO_ROOM)
        while span < parameters.threshold:
            span *= parameters.radix
            position += 1
        count0, count1 = model.counts(context)
        split = span * count0 // (count0 + count1)
        yield Step(number, context, count0, count1, span, split, 0, position, bit)
        span = span - split if bit else split
        model.update(context, bit)


class _Plan:
    """The outcome of the forward pass."""

    def __init__(self, steps: Iterator[Step], parameters: Parameters) -> None:
        self._parameters = parameters
        self._lowest_digit, self._highest_digit = -parameters.offset, 255 - parameters.offset
        self._reads: list[_Read] = []
        least = most = subtracted = 0
        span = 1
        for step in steps:
            while len(self._reads) < step.position:
                self._reads.append(_Read(least, most, subtracted))
                least = least * parameters.radix + self._lowest_digit
                most = most * parameters.radix + self._highest_digit
                subtracted = 0
            if step.bit:
                span = step.range - step.split
                least, most, subtracted = 0, most - step.split, subtracted + step.split
            else:
                span = step.split
                most = min(most, span - 1)
            # Fractions further outside the range make nothing more possible, and would grow without end.
            least, most = max(least, -1), min(most, span)
            if least > most:
                raise UnencodableError(step.step, self._out_of_reach(step) if step.bit else _NO_ROOM)
        self._final_most, self._final_subtracted = min(most, span - 1), subtracted

    def best_digits(self) -> list[int]:
        def cost(digits: list[int]) -> tuple[bool, int]:
            is_plain = all(0 <= digit < self._parameters.radix for digit in digits)
            return not is_plain, len(_to_bytes(digits, self._parameters))

        return min(map(self._digits_for, self._final_fractions()), key=cost)

    def _final_fractions(self) -> list[int]:
        """Those that round the lowest code up to end in no zeros, in one, in two, ..."""
        if self._final_most < 0:
            return [-1]
        fractions, tail, unit = {0}, 0, 1
        for digit in reversed(self._digits_for(0)):
            tail += digit * unit
            unit *= self._parameters.radix
            fractions.add(-tail % unit)
            if unit > self._final_most:
                break
        return sorted(fraction for fraction in fractions if fraction <= self._final_most)

    def _digits_for(self, final_fraction: int) -> list[int]:
        radix = self._parameters.radix
        fraction = final_fraction + self._final_subtracted
        digits = []
        for read in reversed(self._reads):
            least = max(read.least, -((self._highest_digit - fraction) // radix))
            most = min(read.most, (fraction - self._lowest_digit) // radix)
            before = min(max(fraction // radix, least), most)
            digits.append(fraction - before * radix)
            fraction = before + read.subtracted
        return digits[::-1]

    def _out_of_reach(self, step: Step) -> str:
        parameters = self._parameters
        reason = f"no bytes bring the fraction up to the split of {step.split}"
        if parameters.radix**parameters.bytes_at_start < parameters.initial_range:
            return f"{reason}; read more initial bytes or lower the initial range"
        return (
            f"{reason}, as offset {parameters.offset} leaves no digit above {self._highest_digit}; "
            f"use radix {self._highest_digit + 1} or a lower offset"
        )


def _to_bytes(digits: list[int], parameters: Parameters) -> bytes:
    return bytes(digit + parameters.offset for digit in digits).rstrip(bytes([parameters.offset]))
