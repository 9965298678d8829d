"""Which algorithms hold how much of a file."""

from ..encoded import method_name
from ..registry import by_id
from .blocks import Block


class Tally:
    def __init__(self) -> None:
        self._sizes: dict[tuple[int, int], int] = {}  # original bytes, by codec and filter

    def add(self, block: Block) -> None:
        method = block.encoded.codec, block.encoded.filter
        self._sizes[method] = self._sizes.get(method, 0) + block.size

    @property
    def size(self) -> int:
        return sum(self._sizes.values())

    @property
    def algorithm(self) -> str:
        """The one that holds the most original bytes."""
        sizes: dict[int, int] = {}
        for (codec, _), size in self._sizes.items():
            sizes[codec] = sizes.get(codec, 0) + size
        return by_id(max(sizes, key=sizes.__getitem__, default=0)).name

    @property
    def methods(self) -> dict[str, int]:
        """Original bytes under names such as `lzma` and `x86+lzma`, the most first."""
        ranked = sorted(self._sizes.items(), key=lambda item: -item[1])
        return {method_name(*method): size for method, size in ranked}
