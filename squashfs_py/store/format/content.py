"""From a record's payload to its checked content."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar, TypeVarTuple

from sqcodecs.context import NO_CONTEXT, Context
from sqcodecs.encoded import Encoded, decode
from sqcodecs.errors import CorruptDataError, UnavailableCodecError, UnknownCodecError

from ...errors import DamagedError, UnsupportedError
from .header import Header, digest_of

T = TypeVar("T")
Rest = TypeVarTuple("Rest")
ReadRecord = Callable[[int], tuple[Header, bytes]]  # by its id


def with_healing(
    read_healed: ReadRecord | None,
    check: Callable[[Header, bytes, *Rest], T],
    header: Header,
    payload: bytes,
    *rest: *Rest,
) -> T:
    """If the payload fails `check`, try the one that parity makes of it."""
    try:
        return check(header, payload, *rest)
    except DamagedError:
        again = header, payload
        with suppress(DamagedError):
            again = read_healed(header.id) if read_healed else again
        if again[0] != header or again[1] == payload:
            raise
    return check(*again, *rest)


def decode_record(header: Header, payload: bytes, context: Context = NO_CONTEXT) -> bytes:
    """Decode, and check the content against its hash."""
    try:
        if header.codec == 0 and header.filter == 0:
            content = payload
        else:
            content = decode(Encoded(header.codec, header.filter, payload), header.size, context)
    except CorruptDataError as error:
        raise DamagedError(f"record {header.id} is damaged: {error}") from None
    except (UnknownCodecError, UnavailableCodecError) as error:
        raise UnsupportedError(str(error)) from None
    if not is_content_of(header, content):
        raise DamagedError(f"record {header.id} is damaged: its content does not match its hash")
    return content


def is_content_of(header: Header, content: bytes) -> bool:
    return len(content) == header.size and digest_of(content) == header.digest
