"""Reed-Solomon over shards of equal length. Any `data` of the `data + parity` shards give back the others."""

from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any

from ...errors import UnsupportedError

MAX_SHARDS = 255


def encode(joined: bytes, data: int, parity: int) -> list[bytes]:
    """The parity shards for `data` shards that lie end to end."""
    with _driver(data, parity) as driver:
        return [fragment[-(len(joined) // data) :] for fragment in driver.encode(joined)[data:]]


def decode(shards: Mapping[int, bytes], data: int, parity: int) -> bytes:
    """The data shards, end to end, from any `data` shards by their numbers."""
    length = len(next(iter(shards.values())))
    with _driver(data, parity) as driver:
        # The library wants its own header on each. They depend only on the shape, so we do not store them.
        headers = [fragment[:-length] for fragment in driver.encode(bytes(length * data))]
        joined: bytes = driver.decode([headers[number] + shard for number, shard in sorted(shards.items())])
    return joined


@contextmanager
def _driver(data: int, parity: int) -> Iterator[Any]:
    try:
        from pyeclib.ec_iface import ECDriver, ECDriverError, ECOutOfMemory
    except ImportError:
        raise UnsupportedError("parity needs the package pyeclib; install it with pip") from None
    try:
        with closing(ECDriver(k=data, m=parity, ec_type="isa_l_rs_cauchy")) as driver:
            yield driver
    except ECOutOfMemory:
        raise MemoryError from None
    except ECDriverError as error:
        raise UnsupportedError(f"pyeclib cannot work with parity here: {error}") from None
