"""The seam at which encoding can leave this process. Planning stays, so where the work is done leaves no trace."""

from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import NamedTuple, Protocol

from ..context import NO_CONTEXT, Context
from ..encoded import Encoded
from ..policy import Policy
from .chooser import propose
from .contest import Choice


class Order(NamedTuple):
    """The arguments of `choose`."""

    data: bytes
    policy: Policy
    offered: Context = NO_CONTEXT
    share: float = 0.0
    is_base: bool = False


class Stored(NamedTuple):
    """The arguments of `decode`."""

    encoded: Encoded
    size: int
    context: Context


class Encoders(Protocol):
    """Others who encode for us. Any thread may call them. `poll` is called while they are awaited, and may raise."""

    def choose(self, orders: Sequence[Order], poll: Callable[[], object]) -> Generator[Choice, None, None]:
        """What `choose` gives for each, in order. Closing it drops the rest."""

    def propose(self, orders: Sequence[Order], poll: Callable[[], object]) -> Generator[Choice, None, None]:
        """Likewise for `propose`. Nobody has checked these."""

    def decode(self, blocks: Sequence[Stored], poll: Callable[[], object]) -> Generator[bytes, None, None]:
        """Likewise for `decode`, and unchecked too. Empty for what did not decode."""


class DelegatingPool(ThreadPoolExecutor):
    """Threads for the light work, with the `encoders` that take the heavy."""

    def __init__(self, threads: int, name: str, encoders: Encoders) -> None:
        super().__init__(threads, name)
        self.encoders = encoders


def encoders_of(pool: Executor | None) -> Encoders | None:
    return pool.encoders if isinstance(pool, DelegatingPool) else None


def propose_all(orders: Sequence[Order], pool: Executor | None, poll: Callable[[], object]) -> list[Choice]:
    """On the pool's encoders if it has any, or else on this thread, which may be one of the pool's."""
    if encoders := encoders_of(pool):
        return list(encoders.propose(orders, poll))
    choices = []
    for order in orders:
        poll()
        choices.append(propose(*order))
    return choices
