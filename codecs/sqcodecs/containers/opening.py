"""The way in for every file, so it costs next to nothing where there is no container."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import TYPE_CHECKING, TypeVar

from ..policy import Policy
from .kinds import JPEG, kind_of
from .recipe import Piece

if TYPE_CHECKING:
    from concurrent.futures import Executor

Label = TypeVar("Label")


def opens_containers(policy: Policy, kind: int = 0) -> bool:
    """Whether it opens that kind; for 0, every kind. The codec `jpeg` needs all of a picture in one piece."""
    return policy.profile != "fast" if policy.codec is None else kind == JPEG and policy.codec.name == "jpeg"


def as_pieces(
    chunks: Iterable[tuple[Label, bytes]],
    policy: Policy,
    piece_size: int,
    kind: int = 0,
    offset: int = 0,
    pool: "Executor | None" = None,
) -> Iterator[tuple[Label, Piece]]:
    """A file's chunks, with recipes where it is a container. None has been tried yet: see `Piece.rebuilds`.

    Chunks that start at an `offset` in their file cannot tell its `kind` themselves. A `pool` shares the work on
    long streams; do not draw the chunks on one of its threads then.
    """
    rest = iter(chunks)
    for label, content in rest:
        kind = kind or (0 if offset else kind_of(content))
        if kind and opens_containers(policy, kind):
            yield from _opened(chain([(label, content)], rest), kind, piece_size, offset, pool)
        else:
            yield label, Piece(content)
        offset += len(content)


def _opened(
    chunks: Iterator[tuple[Label, bytes]], kind: int, piece_size: int, offset: int, pool: "Executor | None"
) -> Iterator[tuple[Label, Piece]]:
    from .unwrap import unwrap

    labels: deque[Label] = deque()

    def contents() -> Iterator[bytes]:
        for label, content in chunks:
            labels.append(label)
            yield content

    for piece in unwrap(contents(), kind, piece_size, offset, pool):
        yield labels.popleft(), piece
