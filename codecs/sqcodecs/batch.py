"""The released names of `sqcodecs.choose.batch`."""

from .choose.batch import NewBlock, encode_batch, may_be_base
from .choose.planner import Known
from .choose.shortlists import SMALL_BLOCK
from .choose.training import DICTIONARY_MIN_BYTES, NewDictionary

__all__ = [
    "DICTIONARY_MIN_BYTES",
    "SMALL_BLOCK",
    "Known",
    "NewBlock",
    "NewDictionary",
    "encode_batch",
    "may_be_base",
]
