"""Tells whether an algorithm of our own lacks its C module."""

import sys

from .registry import Codec

_FROM_LIBRARIES = ("raw", "zstd", "lz4", "brotli", "lzma", "bzip2", "deflate", "ppmd")


def is_own(codec: Codec) -> bool:
    return codec.name not in _FROM_LIBRARIES


def runs_in_python(codec: Codec) -> bool:
    """A module keeps its C version as `_native`. They are built together, so one gap tells of all."""
    if not is_own(codec):
        return False
    package = codec.module.__name__.partition(".")[0]
    loaded = [module for name, module in list(sys.modules.items()) if name.startswith(f"{package}.")]
    return any(vars(module).get("_native", True) is None for module in loaded)
