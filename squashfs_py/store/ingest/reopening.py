"""Taking stored chunks apart again: which are those of a container, and what else has to be read for that."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import suppress
from itertools import chain, islice, takewhile
from typing import NamedTuple

from sqcodecs.containers.kinds import JPEG, kind_of
from sqcodecs.containers.opening import as_pieces, opens_containers
from sqcodecs.containers.recipe import Piece
from sqcodecs.encoded import RECIPE
from sqcodecs.policy import Policy

from ...errors import StoreError
from ...index.rows import Inode, Record
from ..decoder import Decoder, Gathered
from ..format.policy_ids import DRAFT, chunk_shift_for, policy_id_of
from ..store import Store

_LEAD_IN = 8  # chunks of a container that may be read in vain, for each that is due


class Stored(NamedTuple):
    """A chunk of a stored file."""

    inode: Inode
    position: int
    record_id: int
    record: Record
    policy: Policy
    is_due: bool = True  # if not, it is only read, for the sake of its neighbours


def container_kind(store: Store, decoder: Decoder, first: Stored, source: bytes | Gathered) -> int:
    """Decoding here takes one core only, so a small file that is stored well is taken for no container."""
    if not opens_containers(first.policy, JPEG):  # if it opens any kind, then that one
        return 0
    if isinstance(source, Gathered) and source.header.codec == RECIPE:
        return source.header.filter
    record = first.record
    is_suspect = (
        record.policy_id == DRAFT
        or first.inode.size > record.size
        or 2 * record.length > record.size
        or isinstance(source, bytes)
    )
    if is_suspect:
        with suppress(StoreError, OSError):  # which costs only room
            if not first.position:
                return kind_of(decoder.finish(source))
            head = store.records.header(first.inode.head)
            if head.codec == RECIPE:
                return head.filter
            return kind_of(decoder.content(head.id)) if 2 * head.stored > head.size else 0
    return 0


def opened_policy(store: Store, due: Iterator[Stored]) -> Policy | None:
    """The policy of a file of several chunks, if one that is due is a recipe. A stream is only taken apart whole."""
    with suppress(StoreError, OSError):  # which costs only room
        for chunk in takewhile(lambda chunk: chunk.inode.size > chunk.record.size, due):
            if chunk.record.policy_id != DRAFT and store.records.header(chunk.record_id).codec == RECIPE:
                return chunk.policy
    return None


def reopened(
    store: Store,
    number: int,
    run: Iterator[Stored],
    kind: int,
    read: Callable[[Stored], bytes | None],
    pool: Executor | None = None,
) -> Iterator[tuple[Stored, Piece]]:
    """Those that are due, of chunks that follow each other.

    A stream can only be read from its start. So a long run, as after an interruption, starts at the file's.
    """
    first = next(run)
    inode, start, policy = first.inode, first.position, first.policy
    ahead = [first, *islice(run, start // _LEAD_IN)]
    lead_in = []
    if start and len(ahead) > start // _LEAD_IN:
        earlier = takewhile(lambda chunk: chunk[0] < first.position, store.tree.chunks(number, inode))
        lead_in = [first._replace(position=at, record_id=each, is_due=False) for at, each in earlier]
        start = 0
    contents = ((chunk, content) for chunk in chain(lead_in, ahead, run) if (content := read(chunk)))
    piece_size = 1 << chunk_shift_for(policy_id_of(policy))
    for chunk, piece in as_pieces(contents, policy, piece_size, kind, start << inode.chunk_shift, pool):
        if chunk.is_due:
            yield chunk, piece
