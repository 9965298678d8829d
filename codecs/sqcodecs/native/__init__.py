"""C versions of the hot loops. Each `_name.c` builds to the module `_name`."""

import os
from importlib import import_module
from types import ModuleType


def load(name: str, package: str = __name__) -> ModuleType | None:
    """The C module `_name`; None where it was not built, or where SQCODECS_PURE=1 asks for Python."""
    if os.environ.get("SQCODECS_PURE") == "1":
        return None
    try:
        return import_module(f"{package}._{name}")
    except ImportError:
        return None
