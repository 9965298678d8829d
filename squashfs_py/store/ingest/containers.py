"""The containers of one batch: their pieces are stored first, like any chunks, and then their recipes."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from functools import partial

from sqcodecs.containers.recipe import Piece
from sqcodecs.parallel import TASK_SIZE, ordered_map

from ...index.rows import MAX_CHUNK_SHIFT
from ..format.header import digest_of
from .chunk import Chunk
from .scaffold import Scaffold

_REBUILDING_COST = 16  # bytes of a quick codec that take as long as one of a container


class Containers:
    def __init__(self, scaffold: Scaffold, pool: Executor, poll: Callable[[], None]) -> None:
        self.waiting: list[tuple[Chunk, list[bytes]]] = []  # for their pieces, whose hashes these are
        self._scaffold = scaffold
        self._pool = pool
        self._poll = poll

    def take_apart(self, chunks: list[Chunk], share: Callable[[list[Chunk]], list[Chunk]]) -> list[Chunk]:
        """Returns the chunks and pieces to store as they are. `share` leaves out those that are stored already."""
        plain: list[Chunk] = []
        queued = {chunk.digest: chunk for chunk in chunks}
        held: set[bytes] = set()
        while chunks:
            pieces: list[Chunk] = []
            verdicts = ordered_map(_rebuilds, chunks, _cost, self._pool, TASK_SIZE, self._poll)
            for chunk, rebuilds in zip(chunks, verdicts, strict=True):
                if not (chunk.recipe and rebuilds):
                    plain.append(chunk)
                    continue
                digests = [digest_of(piece.content) for piece in chunk.recipe.pieces]
                self.waiting.append((chunk, digests))
                for piece, digest in zip(chunk.recipe.pieces, digests, strict=True):
                    if digest not in held:
                        held.add(digest)
                        if digest not in queued:
                            queued[digest] = Chunk(piece.content, digest, [], piece.recipe, is_piece=True)
                            pieces.append(queued[digest])
                        queued[digest].slots.append(partial(self._scaffold.hold, digest))
            chunks = share(pieces)
        return plain

    def rounds(self) -> Iterator[list[tuple[Chunk, tuple[int, ...]]]]:
        """Those whose pieces are stored, with the ids, inner containers first. One that holds itself stays waiting."""
        ids = self._scaffold.ids
        while True:
            ready, rest = [], []
            for chunk, digests in self.waiting:
                if all(digest in ids for digest in digests):
                    ready.append((chunk, tuple([ids[digest] for digest in digests])))
                else:
                    rest.append((chunk, digests))
            if not ready:
                return
            self.waiting = rest
            yield ready


def _rebuilds(chunk: Chunk) -> bool:
    if not chunk.recipe or any(len(piece.content) > 1 << MAX_CHUNK_SHIFT for piece in chunk.recipe.pieces):
        return False  # no record may be that large
    return Piece(chunk.content, chunk.recipe).rebuilds()


def _cost(chunk: Chunk) -> int:
    return len(chunk.content) * _REBUILDING_COST if chunk.recipe else 0
