"""Which algorithms hold how much of a file."""

from ..containers.kinds import container_method
from ..encoded import RECIPE, method_name
from ..registry import by_id
from .blocks import Block
from .bundle import inner_method


class Tally:
    def __init__(self) -> None:
        self._sizes: dict[tuple[int, int, int], int] = {}  # original bytes, by codec, filter and container

    def add(self, block: Block) -> None:
        codec, filter_id, payload = block.encoded
        method = (*inner_method(payload), filter_id) if codec == RECIPE else (codec, filter_id, 0)
        self._sizes[method] = self._sizes.get(method, 0) + block.size

    @property
    def size(self) -> int:
        return sum(self._sizes.values())

    @property
    def algorithm(self) -> str:
        """The one that holds the most original bytes."""
        sizes: dict[int, int] = {}
        for (codec, _, _), size in self._sizes.items():
            sizes[codec] = sizes.get(codec, 0) + size
        return by_id(max(sizes, key=sizes.__getitem__, default=0)).name

    @property
    def methods(self) -> dict[str, int]:
        """Original bytes under names such as `lzma`, `x86+lzma` and `zip+zstd`, the most first."""
        ranked = sorted(self._sizes.items(), key=lambda item: -item[1])
        named: dict[str, int] = {}
        for (codec, filter_id, kind), size in ranked:
            name = method_name(codec, filter_id)
            name = container_method(kind, name) if kind else name
            named[name] = named.get(name, 0) + size
        return named
