"""Encodes many blocks together, so that each can lean on a dictionary and on similar blocks."""

from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError, Executor
from contextlib import closing
from functools import partial
from threading import Event
from typing import NamedTuple

from ..context import Context, Dictionary
from ..encoded import Encoded
from ..parallel import ordered_map
from ..policy import Policy
from . import probe
from .chooser import confirm, propose
from .contest import Choice
from .orders import Order, encoders_of
from .planner import BOUNDS, Known, Plan, plan
from .shortlists import SMALL_BLOCK
from .training import DICTIONARY_MIN_BYTES, NewDictionary, Pupil, dictionary_for

_TASK_BYTES = {"fast": 2 << 20, "default": 1 << 20, "small": 512 << 10, "max": 128 << 10}
_ADVANCE_BYTES = 64 << 10


class NewBlock(NamedTuple):
    position: int  # in `blocks`
    encoded: Encoded
    dictionary: int | None  # a position in `dictionaries`, followed by the new ones
    bases: tuple[int, ...]  # positions in `[*known, *blocks]`, in the order of `Context.bases`


def may_be_base(depth: int, load: int, policy: Policy) -> bool:
    """Whether a stored block could be chosen as a base under this policy."""
    bounds = BOUNDS[policy.profile]
    return _takes_context(policy) and depth < bounds.depth and load < bounds.large_load - SMALL_BLOCK


def encode_batch(
    blocks: Sequence[bytes],
    known: Sequence[Known],
    dictionaries: Sequence[Dictionary],
    policy: Policy,
    pool: Executor,
    advance: Callable[[int], None] = lambda size: None,
) -> Generator[NewDictionary | NewBlock, None, None]:
    """Yield the new dictionaries, then every block once, in order. Any pool gives the same result.

    `blocks` are distinct and not empty. `advance` hears of the bytes done, from the calling thread. Closing
    the iterator, or an exception from `advance`, stops the work soon. Every result is checked as `choose`
    checks it.
    """
    batch, poll = _Batch(blocks, known, dictionaries, policy), partial(advance, 0)
    try:
        if _takes_context(policy):
            yield from batch.prepare(pool, poll)
        positions, task_size = range(len(blocks)), _TASK_BYTES[policy.profile]
        if encoders := encoders_of(pool):
            choices = encoders.choose(list(map(batch.order, positions)), poll)
        else:
            choices = ordered_map(batch.encode, positions, lambda at: len(blocks[at]), pool, task_size, poll)
        done = 0
        with closing(choices):
            for position, choice in enumerate(choices):
                done += len(blocks[position])
                if done >= _ADVANCE_BYTES or position == len(blocks) - 1:
                    advance(done)
                    done = 0
                yield batch.new_block(position, choice)
    finally:
        batch.stopped.set()


class _Batch:
    def __init__(
        self,
        blocks: Sequence[bytes],
        known: Sequence[Known],
        dictionaries: Sequence[Dictionary],
        policy: Policy,
    ) -> None:
        self.stopped = Event()
        self._blocks = blocks
        self._known = known
        self._policy = policy
        self._contents = [*(block.content for block in known), *blocks]
        self._dictionaries = list(dictionaries)
        self._plans = [Plan()] * len(blocks)
        self._leaned_on: set[int] = set()  # positions in `blocks`
        self._dictionary_of: dict[int, int] = {}
        self._trained = Event()
        self._early: dict[int, Choice] = {}

    def prepare(self, pool: Executor, poll: Callable[[], None]) -> Iterator[NewDictionary]:
        """Settle the context that each block is offered."""
        self._plans = list(plan(self._known, self._blocks, BOUNDS[self._policy.profile], pool))
        self._leaned_on = {base - len(self._known) for each in self._plans for base in each.bases}
        small = [position for position, block in enumerate(self._blocks) if len(block) <= SMALL_BLOCK]
        if not self._dictionaries and sum(len(self._blocks[at]) for at in small) < DICTIONARY_MIN_BYTES:
            return
        kinds: dict[str, list[int]] = {}
        for position in small:
            kinds.setdefault(probe.kind_of(self._blocks[position]), []).append(position)
        existing = tuple(self._dictionaries)

        def find(positions: list[int]) -> NewDictionary | Dictionary | None:
            pupils = list(map(self._pupil, positions))
            return dictionary_for(pupils, existing, self._policy, pool, self._raise_if_stopped)

        # At `fast`, training takes as long as all the rest.
        if self._policy == Policy("fast") and not encoders_of(pool):
            pool.submit(self._encode_while_training)
        choices = list(ordered_map(find, kinds.values(), len, pool, 0, poll))
        self._trained.set()
        for positions, found in zip(kinds.values(), choices, strict=True):
            if isinstance(found, NewDictionary):
                yield found
                found = found.dictionary
                self._dictionaries.append(found)
            if found is not None:
                self._dictionary_of.update(dict.fromkeys(positions, self._dictionaries.index(found)))
        # A caller offers many dictionaries over time, and zstd's tables for each are dozens of times its size.
        for unused in set(range(len(existing))) - set(self._dictionary_of.values()):
            existing[unused].prepared.clear()

    def _encode_while_training(self) -> None:
        """Large blocks take no dictionary, so they need not wait for one."""
        for position, block in enumerate(self._blocks):
            if len(block) > SMALL_BLOCK and not self._trained.is_set():
                self._early[position] = self.encode(position)

    def _pupil(self, position: int) -> Pupil:
        bases, share = self._plans[position]
        return Pupil(self._blocks[position], tuple([self._contents[base] for base in bases]), share)

    def _raise_if_stopped(self) -> None:
        if self.stopped.is_set():
            raise CancelledError

    def order(self, position: int) -> Order:
        block, bases, share = self._pupil(position)
        dictionary = self._dictionary_of.get(position)
        offered = Context(None if dictionary is None else self._dictionaries[dictionary], bases)
        return Order(block, self._policy, offered, share, position in self._leaned_on)

    def encode(self, position: int) -> Choice:
        self._raise_if_stopped()
        if position in self._early:
            return self._early.pop(position)
        choice = propose(*self.order(position))
        self._raise_if_stopped()
        return confirm(choice, self._blocks[position], self._policy)

    def new_block(self, position: int, choice: Choice) -> NewBlock:
        encoded, used = choice
        return NewBlock(
            position,
            encoded,
            None if used.dictionary is None else self._dictionary_of[position],
            self._plans[position].bases if used.bases else (),
        )


def _takes_context(policy: Policy) -> bool:
    return policy.codec is None or policy.codec.takes_context
