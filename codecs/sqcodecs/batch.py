"""Encodes many blocks together, so that each can lean on a dictionary and on similar blocks."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from typing import NamedTuple

from .chooser import choose
from .context import Dictionary
from .encoded import Encoded
from .policy import Policy


class Known(NamedTuple):
    """A block that is stored already, and may serve as a base."""

    content: bytes
    depth: int  # the longest chain of bases below it; 0 if it has none
    load: int  # bytes decoded to read it cold: its own and those of all bases below it


class NewDictionary(NamedTuple):
    """A dictionary trained for this batch. It takes the next position after the dictionaries so far."""

    dictionary: Dictionary
    encoded: Encoded  # without context


class NewBlock(NamedTuple):
    position: int  # in `blocks`
    encoded: Encoded
    dictionary: int | None  # a position in `dictionaries`, followed by the new ones
    bases: tuple[int, ...]  # positions in `[*known, *blocks]`, in the order of `Context.bases`


def encode_batch(
    blocks: Sequence[bytes],
    known: Sequence[Known],
    dictionaries: Sequence[Dictionary],
    policy: Policy,
    pool: Executor,
    advance: Callable[[int], None] = lambda size: None,
) -> Iterator[NewDictionary | NewBlock]:
    """Yield every block once, each after whatever it leans on. The result does not depend on the pool's size.

    `blocks` are distinct and not empty. `advance` hears of the bytes done, from the calling thread. Closing the
    iterator, or an exception from `advance`, stops the work soon.
    """
    for position, (encoded, _) in enumerate(pool.map(lambda block: choose(block, policy), blocks)):
        advance(len(blocks[position]))
        yield NewBlock(position, encoded, None, ())
