"""Context mixing: many small models predict each bit, and a mixer learns whom to believe.

The model is in native/cm_*.h, and docs/format/cm.md describes it. It starts from trained parameters, so even
a block of a hundred bytes is coded well. A dictionary is studied once, into tables that blocks only read:
there is nothing to undo after a block, and all threads share one copy.
"""

import os
import zlib
from functools import cache
from types import ModuleType

from .. import native
from ..context import NO_CONTEXT, Context
from ..errors import UnavailableCodecError
from . import _cm_memory
from ._cm_settings import Settings, candidates

PARAMETERS_PATH = os.path.join(os.path.dirname(__file__), "cm_parameters.bin")

_native = native.load("cm")


def available() -> bool:
    """Whether this installation can run `cm`, which has no Python version."""
    return _native is not None


def require_available() -> None:
    """Unlike a trial, this does not wait for a turn."""
    _module()
    _parameters()


def encode(data: bytes, level: int = 2, context: Context = NO_CONTEXT) -> bytes:
    """Level 1 only matches into the bases. Level 2 also learns from them where that pays, and 3 from more."""
    settings = choose_settings(data, level, context)
    return settings.pack() + _code(False, data, len(data), settings, context)


def decode(payload: bytes, size: int, context: Context = NO_CONTEXT) -> bytes:
    _module()
    settings, start = Settings.unpack(payload, context)
    return _code(True, payload[start:], size, settings, context)


def choose_settings(data: bytes, level: int, context: Context) -> Settings:
    choices = candidates(data, level, context, _module())
    if len(choices) == 1:
        return choices[0]
    # Three trials on a sample add about a twentieth to the time of a large block.
    piece = max(len(data) // 256, 256)
    step = max(len(data) // 4, piece)
    step -= step % choices[-1].stride
    piece -= piece % choices[-1].stride
    sample = b"".join(data[start : start + piece] for start in range(step // 2, len(data), step))
    alone = Context(context.dictionary)
    return min(
        choices, key=lambda each: len(_code(False, sample, len(sample), each._replace(studied=0), alone))
    )


def _module() -> ModuleType:
    if _native is None:
        raise UnavailableCodecError(
            "the cm algorithm needs this package's C modules; "
            "install a C compiler and reinstall squashfs-py, and leave SQCODECS_PURE unset"
        )
    return _native


def _code(decoding: bool, source: bytes, size: int, settings: Settings, context: Context) -> bytes:
    module, parameters = _module(), _parameters()[settings.model]
    dictionary = context.dictionary.content if context.dictionary else None
    last_base_size = len(context.bases[-1]) if context.bases else 0
    with _cm_memory.shared.model(module, dictionary) as (workspace, primer):
        bases = b"".join(context.bases)  # only now, so that those who wait hold no copy
        model = (parameters, primer, workspace, module.best_set())
        result: bytes = module.code(decoding, source, size, settings, bases, last_base_size, *model)
    return result


@cache
def _parameters() -> list[bytes]:
    try:
        with open(PARAMETERS_PATH, "rb") as file:
            stored = zlib.decompress(file.read())
    except (OSError, zlib.error) as error:
        raise UnavailableCodecError(
            f"{PARAMETERS_PATH}: cannot be read ({error}); reinstall squashfs-py"
        ) from None
    size = _module().sizes()[2]
    return [stored[start : start + size] for start in range(0, len(stored), size)]
