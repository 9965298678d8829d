"""Reads a tree back: to restore it, to test it, or to list it."""

import stat
from collections.abc import Iterator

from ..frame.blob import check_limit
from ..frame.blocks import Block, decode_block
from ..frame.tally import Tally
from ..frame.wire import Reader
from ..parallel import ordered_map
from .members import Item, read_tree
from .restore import TreeWriter

_COPY_PIECE = 1 << 20


class Listing:
    """The regular files that a pass over an archive has met."""

    def __init__(self) -> None:
        self.files: dict[bytes, Tally] = {}
        self.size = 0  # copies count; further names of one file do not
        self._blocks = Tally()
        self._description = Tally()

    @property
    def tally(self) -> Tally:
        return self._blocks if self._blocks.size else self._description

    def read(self, reader: Reader, limit: int | None = None) -> Iterator[Item | Block | None]:
        """Pass on what `read_tree` yields, and refuse it once the files hold over `limit` bytes."""
        current = Tally()
        for part in read_tree(reader, self._description):
            if isinstance(part, Block):
                current.add(part)
                self._blocks.add(part)
                self.size += part.size
            elif part and part.copy_of is not None:
                self.files[part.entry.path] = self.files[part.copy_of]
                self.size += self.files[part.copy_of].size
            elif part and part.entry.has_content:
                current = self.files[part.entry.path] = Tally()
            elif part and part.entry.is_hard_link and part.entry.target in self.files:
                self.files[part.entry.path] = self.files[part.entry.target]
            check_limit(self.size, limit)
            yield part


def decode_tree(parts: Iterator[Item | Block | None], jobs: int | None) -> Iterator[Item | bytes | None]:
    """Replace each block by its checked content."""
    return ordered_map(
        lambda part: decode_block(part) if isinstance(part, Block) else part,
        parts,
        lambda part: part.memory if isinstance(part, Block) else 0,
        jobs,
    )


def restore_tree(parts: Iterator[Item | bytes | None], tree: TreeWriter) -> None:
    for item in parts:
        assert isinstance(item, Item), "a file takes its own content from `parts`"
        path, attributes, target = item.entry
        if item.entry.kind == stat.S_IFDIR:
            tree.directory(path, attributes)
        elif item.entry.kind == stat.S_IFLNK:
            tree.symlink(path, target, attributes)
        elif item.entry.kind == stat.S_IFIFO:
            tree.fifo(path, attributes)
        elif item.entry.is_hard_link:
            tree.hard_link(path, target)
        elif item.copy_of is not None:
            with tree.reopen(item.copy_of) as original, tree.file(path, attributes) as file:
                while piece := original.read(_COPY_PIECE):
                    file.write(piece)
        else:
            with tree.file(path, attributes) as file:
                while isinstance(content := next(parts), bytes):
                    file.write(content)
