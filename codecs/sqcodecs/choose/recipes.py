"""Whether a chunk of a container is better off as a recipe and its pieces than as its plain bytes."""

from ..containers.kinds import PNG
from ..containers.recipe import Piece, Rebuilt, Stretch, actions
from ..errors import CorruptDataError
from ..policy import Policy
from . import probe
from .chooser import propose, quick

_MARGIN = 1.04  # pieces may also be shared, which plain bytes and pixels hardly ever are
_SLACK = 128
_RECORD_COST = 48
_TRIAL = 512 << 10


def pays(chunk: Piece, policy: Policy) -> bool:
    """As if the pieces had nothing to lean on. The cheapest estimate that says yes settles it."""
    assert chunk.recipe
    kind, payload, pieces = chunk.recipe
    try:
        taken, made = _exchange(chunk)
    except CorruptDataError:  # it lies past a reader's limits
        return False
    room = made * (1 if kind == PNG else _MARGIN) + _SLACK - len(payload) - _RECORD_COST * len(pieces)
    if len(taken) <= room or (hasty := len(quick(taken).payload)) <= room:
        return True
    trial = probe.sample(taken, _TRIAL)
    most = len(quick(trial).payload) * room / max(hasty, 1)
    return any(len(propose(trial, each)[0].payload) <= most for each in dict.fromkeys([Policy(), policy]))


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
