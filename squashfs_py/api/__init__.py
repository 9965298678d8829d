"""A store inside someone else's program: `open_store`, and the fsspec filesystem."""

from .store import OpenStore, open_store

__all__ = ["OpenStore", "open_store"]
