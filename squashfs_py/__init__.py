"""A compressed filesystem that you can write to. `open_store` reads and writes one without mounting it."""

from .errors import BusyError, DamagedError, PasswordError, StoreError, UnsupportedError

TYPE_CHECKING = False  # the commands start here too, and must not pay for the API
if TYPE_CHECKING:
    from .api.store import OpenStore, open_store

__all__ = [
    "BusyError",
    "DamagedError",
    "OpenStore",
    "PasswordError",
    "StoreError",
    "UnsupportedError",
    "open_store",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in __all__:
            from . import api

            return vars(api)[name]
        raise AttributeError(f"module 'squashfs_py' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted(globals().keys() | set(__all__))
