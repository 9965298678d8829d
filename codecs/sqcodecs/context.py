"""What an encoder and its decoder both know beforehand."""

from typing import Any, NamedTuple


class Dictionary:
    """A trained dictionary. Keep the object: zstd hangs its costly preparation on it."""

    __slots__ = ("content", "prepared")

    def __init__(self, content: bytes) -> None:
        self.content = content
        self.prepared: dict[str, Any] = {}  # a cache, which may be cleared at any time


class Context(NamedTuple):
    dictionary: Dictionary | None = None
    bases: tuple[bytes, ...] = ()  # similar data, the most similar last


NO_CONTEXT = Context()
