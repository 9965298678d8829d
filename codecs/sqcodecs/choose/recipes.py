"""Whether a chunk of a container is better off as a recipe and its pieces than as its plain bytes."""

from ..containers.recipe import Piece
from ..policy import Policy
from .chooser import propose, quick

_MARGIN = 1.04  # pieces may also be shared, which plain bytes hardly ever are
_SLACK = 128
_RECORD_COST = 48
_TRIAL = 512 << 10


def pays(chunk: Piece, policy: Policy) -> bool:
    """As if the pieces had nothing to lean on. The cheapest estimate that says yes settles it."""
    assert chunk.recipe
    _, payload, pieces, taken, overhang = chunk.recipe
    room = (len(chunk.content) + overhang) * _MARGIN + _SLACK - len(payload) - _RECORD_COST * len(pieces)
    if taken <= room or not taken:
        return room >= 0
    joined = b"".join([piece.content for piece in pieces])
    hasty = len(quick(joined).payload) * taken / len(joined)
    if hasty <= room:
        return True
    trial = joined if len(joined) <= _TRIAL else max([piece.content for piece in pieces], key=len)[:_TRIAL]
    most = len(quick(trial).payload) * room / hasty
    return any(len(propose(trial, each)[0].payload) <= most for each in dict.fromkeys([Policy(), policy]))
