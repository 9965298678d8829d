"""The containers of one batch: their pieces are stored first, like any chunks, and then their recipes."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from functools import partial
from itertools import chain, compress

from sqcodecs.choose.recipes import which_pay
from sqcodecs.containers.recipe import Piece
from sqcodecs.parallel import TASK_SIZE, ordered_chain, ordered_map
from sqcodecs.policy import Policy

from ...index.rows import MAX_CHUNK_SHIFT
from ..format.header import digest_of
from .chunk import Chunk, Slot
from .scaffold import Scaffold

_REBUILDING_COST = 16  # bytes of a quick codec that take as long as one of a container
_FILE_COST = 2048  # bytes of memory for each file that waits

Entry = tuple[Piece, Slot, int]  # a chunk, its slot, and the record that it replaces


def whole_limit(memory: int) -> int:
    """The size of the largest file that may wait whole."""
    return memory // 4


class Unopened:
    """Files that wait to be taken apart, until there are enough for every core. What comes out is in their order."""

    def __init__(self, pool: Executor, memory: int, poll: Callable[[], None]) -> None:
        self._limit = whole_limit(memory)
        self._pool = pool
        self._poll = poll
        self._files: list[tuple[Iterator[Entry], int]] = []
        self._bytes = 0
        self._begun: Iterator[Entry] = iter(())

    def add(self, chunks: Iterator[Entry], size: int) -> bool:
        """Returns whether that makes enough."""
        self._files.append((chunks, size * _REBUILDING_COST))
        self._bytes += size + _FILE_COST
        return self._bytes >= self._limit

    def entries(self, room: Callable[[], int]) -> Iterator[Entry]:
        """Those that are not drawn come first next time. `room` is for what is taken apart ahead of its turn."""
        yield from chain(self._begun)  # which, unlike a generator, is not closed with this one
        files, self._files, self._bytes = self._files, [], 0
        self._begun = ordered_chain(files, _wrapped_size, self._pool, room, self._poll)
        yield from chain(self._begun)


class Containers:
    def __init__(self, scaffold: Scaffold, policy: Policy, pool: Executor, poll: Callable[[], None]) -> None:
        self.waiting: list[tuple[Chunk, list[bytes]]] = []  # for their pieces, whose hashes these are
        self._scaffold = scaffold
        self._policy = policy
        self._pool = pool
        self._poll = poll

    def take_apart(self, chunks: list[Chunk], share: Callable[[list[Chunk]], list[Chunk]]) -> list[Chunk]:
        """Returns the chunks and pieces to store as they are. `share` leaves out those that are stored already."""
        plain: list[Chunk] = []
        queued = {chunk.digest: chunk for chunk in chunks}
        held: set[bytes] = set()
        while chunks:
            pieces: list[Chunk] = []
            opened = self._worth_opening(chunks)
            for chunk in chunks:
                if not (chunk.recipe and chunk.digest in opened):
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

    def _worth_opening(self, chunks: list[Chunk]) -> set[bytes]:
        """Their hashes."""
        wholes = {chunk.digest: Piece(chunk.content, chunk.recipe) for chunk in chunks if _may_open(chunk)}
        paying = list(compress(wholes, which_pay([*wholes.values()], self._policy, self._pool, self._poll)))
        pieces = [wholes[digest] for digest in paying]
        return set(
            compress(paying, [*ordered_map(Piece.rebuilds, pieces, _cost, self._pool, TASK_SIZE, self._poll)])
        )


def _may_open(chunk: Chunk) -> bool:
    """No record may be larger than this."""
    return chunk.recipe is not None and all(
        len(piece.content) <= 1 << MAX_CHUNK_SHIFT for piece in chunk.recipe.pieces
    )


def _wrapped_size(entry: Entry) -> int:
    return sum([len(piece.content) for piece in entry[0].walk(set())])


def _cost(whole: Piece) -> int:
    return len(whole.content) * _REBUILDING_COST
