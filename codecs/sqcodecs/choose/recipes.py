"""Whether a chunk of a container is better off as a recipe and its pieces than as its plain bytes."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

from ..containers.kinds import PNG
from ..containers.recipe import Piece, Rebuilt, Stretch, actions
from ..errors import CorruptDataError
from ..parallel import TASK_SIZE, ordered_map
from ..policy import Policy
from . import probe
from .chooser import propose, quick
from .contest import Choice
from .orders import Order, encoders_of

_MARGIN = 1.04  # pieces may also be shared, which plain bytes and pixels hardly ever are
_SLACK = 128
_RECORD_COST = 48
_TRIAL = 512 << 10
_WEIGHING_COST = 16  # bytes of a quick codec that take as long as one of a container


class _Trial(NamedTuple):
    sample: bytes
    most: float  # that it may take, encoded

    def is_passed_by(self, choice: Choice) -> bool:
        return len(choice[0].payload) <= self.most


def pays(chunk: Piece, policy: Policy) -> bool:
    """As if the pieces had nothing to lean on. The cheapest estimate that says yes settles it."""
    verdict = _at_a_glance(chunk)
    if isinstance(verdict, bool):
        return verdict
    return any(verdict.is_passed_by(propose(verdict.sample, each)) for each in _tried_under(policy))


def which_pay(
    chunks: Sequence[Piece], policy: Policy, pool: Executor, poll: Callable[[], None]
) -> list[bool]:
    """`pays` for each."""
    encoders = encoders_of(pool)
    if not encoders:
        return list(ordered_map(partial(pays, policy=policy), chunks, _cost, pool, TASK_SIZE, poll))
    verdicts = list(ordered_map(_at_a_glance, chunks, _cost, pool, TASK_SIZE, poll))
    for each in _tried_under(policy):
        trials = {at: trial for at, trial in enumerate(verdicts) if isinstance(trial, _Trial)}
        choices = encoders.propose([Order(trial.sample, each) for trial in trials.values()], poll)
        for (at, trial), choice in zip(trials.items(), choices, strict=True):
            if trial.is_passed_by(choice):
                verdicts[at] = True
    return [verdict is True for verdict in verdicts]


def _cost(chunk: Piece) -> int:
    return len(chunk.content) * _WEIGHING_COST


def _tried_under(policy: Policy) -> list[Policy]:
    return list(dict.fromkeys([Policy(), policy]))


def _at_a_glance(chunk: Piece) -> bool | _Trial:
    assert chunk.recipe
    kind, payload, pieces = chunk.recipe
    try:
        taken, made = _exchange(chunk)
    except CorruptDataError:  # it lies past a reader's limits
        return False
    room = made * (1 if kind == PNG else _MARGIN) + _SLACK - len(payload) - _RECORD_COST * len(pieces)
    if len(taken) <= room or (hasty := len(quick(taken).payload)) <= room:
        return True
    sample = probe.sample(taken, _TRIAL)
    return _Trial(sample, len(quick(sample).payload) * room / max(hasty, 1))


def _exchange(chunk: Piece) -> tuple[bytes, int]:
    """What it takes from its pieces, and the plain bytes that it makes. Both reach into the chunks on either side."""
    assert chunk.recipe
    contents = [piece.content for piece in chunk.recipe.pieces]
    stretches: list[Stretch] = []
    made = 0
    for action in actions(chunk.recipe.payload, len(chunk.content), list(map(len, contents))):
        if isinstance(action, Rebuilt):
            stretches += action.plain
            made += action.length
        elif isinstance(action, Stretch):
            stretches.append(action)
            made += action.end - action.start
    return b"".join([contents[piece][start:end] for piece, start, end in stretches if piece >= 0]), made
