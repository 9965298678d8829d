"""Where two traces first differ."""

from collections.abc import Iterable, Mapping
from itertools import zip_longest
from typing import NamedTuple

from .decoder import trace_decoder
from .encoder import encode, trace_encoder
from .model import Message, Step
from .parameters import Parameters

# Causes before their effects, so that the first field that differs is the one to look into.
_ADVICE = {
    "step": "steps count from 0, and each needs one line",
    "context": "check the order, and how contexts are numbered",
    "count0": "check the initial count, the increment, the limit and the halving",
    "count1": "check the initial count, the increment, the limit and the halving",
    "position": "check the number of initial bytes and the threshold",
    "range": "check the radix, the initial range and the threshold, and that you log after reading",
    "split": "check that range * count0 does not overflow, and is divided last",
    "fraction": "check the offset, the radix, the initial bytes, and what is added at the end of input",
    "bit": "check that the bit is 0 exactly when fraction < split",
}


class Divergence(NamedTuple):
    step: int
    field: str | None  # None if one trace ends before the other
    expected: Step | None
    found: Mapping[str, int] | None

    def __str__(self) -> str:
        if self.expected is None:
            return f"step {self.step}: the message has ended, but the decoder's trace goes on"
        if self.found is None or self.field is None:
            return f"step {self.step}: the decoder's trace has ended, but the message goes on"
        return (
            f"step {self.step}: {self.field} is {self.found[self.field]} in the decoder "
            f"and {getattr(self.expected, self.field)} in the encoder; {_ADVICE[self.field]}"
        )


def first_divergence(
    expected: Iterable[Step], found: Iterable[Step | Mapping[str, int]]
) -> Divergence | None:
    """Compare an encoder's trace with a decoder's. Fields that a mapping leaves out are not compared."""
    for number, (ours, theirs) in enumerate(zip_longest(expected, found)):
        if ours == theirs:
            continue
        fields = theirs._asdict() if isinstance(theirs, Step) else theirs
        if ours is None or fields is None:
            return Divergence(number, None, ours, fields)
        for field in _ADVICE:
            if field in fields and fields[field] != getattr(ours, field):
                return Divergence(number, field, ours, fields)
    return None


def round_trip(message: Message, parameters: Parameters) -> Divergence | None:
    """Encode, decode, and compare each step. None if all agree; raises UnencodableError as `encode` does."""
    if iter(message) is message:
        message = list(message)
    decoded = trace_decoder(encode(message, parameters), (context for context, _ in message), parameters)
    return first_divergence(trace_encoder(message, parameters), decoded)
