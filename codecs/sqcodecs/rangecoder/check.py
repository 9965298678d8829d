"""Whether a message survives the round trip, and the smallest one that fails in the same way."""

from typing import NamedTuple

from .compare import round_trip
from .encoder import UnencodableError, encode
from .model import ByteMessage, Message
from .outside import OutsideDecoder
from .parameters import Parameters
from .shrink import shrink, simpler_bytes


class Failure(NamedTuple):
    kind: str  # "unencodable" or "misdecoded"
    reason: str


def check(message: Message, parameters: Parameters, decoder: OutsideDecoder | None = None) -> Failure | None:
    """Try the message on `decoder`, which needs a ByteMessage, or else on the simulator."""
    try:
        if decoder is None:
            reason = str(round_trip(message, parameters) or "")
        elif isinstance(message, ByteMessage):
            reason = decoder.run(encode(message, parameters), message.data) or ""
        else:
            raise TypeError("an outside decoder can be checked only on a ByteMessage")
    except UnencodableError as error:
        return Failure("unencodable", str(error))
    return Failure("misdecoded", reason) if reason else None


def shrink_failure(
    message: Message, parameters: Parameters, decoder: OutsideDecoder | None = None
) -> tuple[Message, Failure] | None:
    """None if `message` passes the check."""
    if not (original := check(message, parameters, decoder)):
        return None
    latest = original  # each candidate that fails becomes the best so far

    def fails(candidate: Message) -> bool:
        nonlocal latest
        failure = check(candidate, parameters, decoder)
        if failure is None or failure.kind != latest.kind:
            return False
        latest = failure
        return True

    smallest: Message
    if isinstance(message, ByteMessage):
        order = message.order
        data = shrink(message.data, lambda part: fails(ByteMessage(bytes(part), order)), simpler_bytes)
        smallest = ByteMessage(bytes(data), order)
    else:
        smallest = shrink(list(message), fails)
    return smallest, latest
