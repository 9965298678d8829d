"""A store as an fsspec filesystem: `sq://path/in/store::path/to/store`."""

from .api.fsspec import SqFileSystem

__all__ = ["SqFileSystem"]
