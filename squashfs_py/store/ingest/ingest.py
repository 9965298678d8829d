"""The way in for every final record: gather chunks, share what is stored already, encode the rest together."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import closing
from functools import partial

from sqcodecs.choose.batch import encode_batch
from sqcodecs.choose.groups import Group, encode_groups
from sqcodecs.choose.planner import Known
from sqcodecs.choose.shortlists import SMALL_BLOCK
from sqcodecs.choose.similarity import signature
from sqcodecs.choose.training import NewDictionary
from sqcodecs.containers.recipe import Piece
from sqcodecs.context import Context
from sqcodecs.encoded import RECIPE, Encoded
from sqcodecs.parallel import TASK_SIZE, ordered_map
from sqcodecs.policy import Policy

from ..format.header import DATA, Header, digest_of
from ..format.policy_ids import policy_id_of
from ..writable import WritableStore
from .chunk import Chunk, Slot
from .containers import Containers, Entry, Unopened
from .reuse import Reuse
from .scaffold import Scaffold
from .writer import Ready, Writer, header_for

BATCH_BYTES = 64 << 20
_BATCH_CHUNKS = 16384
_BATCH_SLOTS = 65536
_WRITE_BYTES = 2 << 20
_WRITE_RECORDS = 256


class Ingest:
    """Gathers chunks under one policy. Call from one thread, without the store's locks.

    `strict` shares only records of this very policy. `usable` can rule out others. Records that are `replacing`
    others are all decoded first, and may take half the reserve. `advance` hears of bytes done, and may raise to
    stop: every slot is then either filled or untouched.
    """

    def __init__(
        self,
        store: WritableStore,
        policy: Policy,
        pool: Executor,
        *,
        memory: int = BATCH_BYTES,
        strict: bool = False,
        usable: Callable[[int], bool] = lambda record_id: True,
        replacing: bool = False,
        advance: Callable[[int], None] = lambda size: None,
    ) -> None:
        self.policy_id = policy_id_of(policy)
        self.shared_bytes = 0
        self.small_bytes = 0  # of the new chunks that a dictionary could serve
        self._store = store
        self.policy = policy
        self._pool = pool
        self._memory = memory
        self._advance = advance
        self._reuse = Reuse(
            store, policy, pool, memory // 2, partial(advance, 0), strict=strict, usable=usable
        )
        self.writer = Writer(store, policy, pool, self._reuse.decoder, replacing=replacing)
        self._chunks: dict[bytes, Chunk] = {}
        self._bytes = 0
        self._slots = 0
        self._pieces: set[Piece] = set()
        self._replaced: set[int] = set()
        self._unopened = Unopened(pool, memory, partial(advance, 0))

    @property
    def load(self) -> float:
        """The part of a full batch that is queued."""
        count = len(self._chunks) + len(self._pieces)
        return max(self._bytes / self._memory, count / _BATCH_CHUNKS, self._slots / _BATCH_SLOTS)

    @property
    def full(self) -> bool:
        return self.load >= 1

    def add(self, piece: Piece, slot: Slot, replaces: int = 0, digest: bytes = b"") -> None:
        """Queue a chunk that is not empty. The record that it `replaces` would only be kept alive as its base."""
        content = piece.content
        digest = digest or digest_of(content)
        self._slots += 1
        if replaces:
            self._replaced.add(replaces)
        chunk = self._chunks.get(digest)
        if chunk is None:
            self._chunks[digest] = Chunk(content, digest, [slot], piece.recipe)
            held = piece.walk(self._pieces) if piece.recipe else (piece,)
            self._bytes += sum([len(each.content) for each in held])
        else:
            chunk.slots.append(slot)
            self.shared_bytes += len(content)
            self._advance(len(content))

    def add_container(self, chunks: Iterator[Entry], size: int) -> None:
        """Queue a file within `whole_limit`. Its chunks are drawn, and so taken apart, later and on the pool."""
        if self._unopened.add(chunks, size):
            self._draw()

    def flush(self) -> None:
        """Store what is queued and fill its slots. The caller commits."""
        while not self._draw():
            self._store_batch()
        self._store_batch()

    def _draw(self) -> bool:
        """Returns False if the batch was full first."""
        for entry in self._unopened.entries(lambda: self._memory * 5 // 4 - self._bytes):
            self.add(*entry)
            if self.full:
                return False
        return True

    def _store_batch(self) -> None:
        chunks, replaced = list(self._chunks.values()), self._replaced
        self._chunks, self._replaced, self._bytes, self._slots = {}, set(), 0, 0
        self._pieces = set()
        if not chunks:
            return
        self._store.hints.refresh()
        chunks = self._share(chunks)
        if any(chunk.recipe for chunk in chunks):
            with Scaffold(self._store) as scaffold:
                self._encode_containers(chunks, replaced, scaffold)
        else:
            self._encode(chunks, replaced, self._advance)

    def _share(self, chunks: list[Chunk]) -> list[Chunk]:
        """Fill the slots of chunks that are stored already; return the others."""
        for position, (record_id, sound) in self._reuse.equals([chunk.digest for chunk in chunks]).items():
            chunk = chunks[position]
            if (sound or self.writer.heal(record_id, chunk)) and chunk.fill(record_id) and not chunk.is_piece:
                self.shared_bytes += len(chunk.content) if sound else 0
                self._advance(len(chunk.content))
        return [chunk for chunk in chunks if chunk.slots]

    def _encode_containers(self, chunks: list[Chunk], replaced: set[int], scaffold: Scaffold) -> None:
        poll = partial(self._advance, 0)
        containers = Containers(scaffold, self.policy, self._pool, poll)
        plain = containers.take_apart(chunks, self._share)
        self._encode(plain, replaced, _in_proportion(self._advance, _size_of(chunks), _size_of(plain)))
        for ready in containers.rounds():
            recipes = [self._recipe(chunk, pieces) for chunk, pieces in ready]
            readable = [each for each in recipes if scaffold.can_be_read(each.header)]
            for start in range(0, len(readable), _WRITE_RECORDS):
                self.writer.write(readable[start : start + _WRITE_RECORDS], scaffold.header)
            self._encode([chunk for chunk, _ in ready if chunk.slots], replaced, lambda size: poll())
        self._encode([chunk for chunk, _ in containers.waiting], replaced, lambda size: poll())
        self.writer.piece_lengths.clear()

    def _recipe(self, chunk: Chunk, pieces: tuple[int, ...]) -> Ready:
        assert chunk.recipe
        (record_id,) = self._store.records.new_ids(1)
        encoded = Encoded(RECIPE, chunk.recipe.kind, chunk.recipe.payload)
        header = header_for(DATA, record_id, self.policy_id, encoded, chunk.content, chunk.digest)
        return Ready(header._replace(bases=pieces), encoded.payload, Context(), chunk, b"")

    def _encode(self, chunks: list[Chunk], replaced: set[int], advance: Callable[[int], None]) -> None:
        if not chunks:
            return
        blocks = [chunk.content for chunk in chunks]
        sizes = list(map(len, blocks))
        self.writer.require_room(
            min(sum(sizes) // 16, _WRITE_BYTES)
        )  # rather than find out after minutes of work
        self.small_bytes += sum([size for size in sizes if size <= SMALL_BLOCK])
        signatures = list(
            ordered_map(signature, blocks, lambda block: len(block) // 16, self._pool, TASK_SIZE)
        )
        while chunks:  # in parts, if their bases do not all fit the memory
            known, count = self._reuse.bases(signatures, replaced)
            rest = self._encode_solid(known, chunks[:count], signatures[:count], advance)
            self._encode_on(known, [chunks[at] for at in rest], [signatures[at] for at in rest], advance)
            chunks, signatures = chunks[count:], signatures[count:]
            if chunks:
                self._store.hints.refresh()

    def _encode_solid(
        self,
        known: dict[int, Known],
        chunks: list[Chunk],
        signatures: list[bytes],
        advance: Callable[[int], None],
    ) -> list[int]:
        """Returns the positions of the chunks that went into no group."""
        rest = dict.fromkeys(range(len(chunks)))
        blocks, are_pieces = [chunk.content for chunk in chunks], [chunk.is_piece for chunk in chunks]
        stored = [base.content for base in known.values()]
        groups = encode_groups(blocks, are_pieces, stored, self.policy, self._pool, partial(advance, 0))
        with closing(groups):
            for group in groups:
                self._write_group(group, chunks, signatures)
                for at, _ in group.slices:
                    del rest[at]
                advance(sum([len(blocks[at]) for at, _ in group.slices]))
        return list(rest)

    def _write_group(self, group: Group, chunks: list[Chunk], signatures: list[bytes]) -> None:
        """It enters the index with the first slice that is wanted, and leaves with the last."""
        group_id, *ids = self._store.records.new_ids(1 + len(group.slices))
        whole = Chunk(group.content, digest_of(group.content), [], is_group=True)
        header = header_for(DATA, group_id, self.policy_id, group.encoded, whole.content, whole.digest)
        records = [Ready(header, group.encoded.payload, Context(), whole, b"")]
        context = Context(None, (whole.content,))
        for record_id, (at, encoded) in zip(ids, group.slices, strict=True):
            chunk = chunks[at]
            own = header_for(DATA, record_id, self.policy_id, encoded, chunk.content, chunk.digest)
            records.append(
                Ready(own._replace(bases=(group_id,)), encoded.payload, context, chunk, signatures[at])
            )
        for start in range(0, len(records), _WRITE_RECORDS):
            self.writer.write(records[start : start + _WRITE_RECORDS], lambda record_id: header)

    def _encode_on(
        self,
        known: dict[int, Known],
        chunks: list[Chunk],
        signatures: list[bytes],
        advance: Callable[[int], None],
    ) -> None:
        blocks = [chunk.content for chunk in chunks]
        sizes = list(map(len, blocks))
        if not sizes:
            self._reuse.note_unused(known)
            return
        offered = self._reuse.dictionaries() if min(sizes) <= SMALL_BLOCK else {}
        dictionaries = list(offered.items())
        ids = [*known, *[0] * len(blocks)]
        contents = [*(base.content for base in known.values()), *blocks]
        pending: list[Ready] = []
        pending_bytes = 0
        took_known = False
        results = encode_batch(
            blocks, list(known.values()), list(offered.values()), self.policy, self._pool, advance
        )
        try:
            for result in results:
                if isinstance(result, NewDictionary):
                    record_id = self._store.records.new_ids(2)[0]  # and one for its twin
                    self.writer.unwritten_dictionaries[record_id] = result
                    dictionaries.append((record_id, result.dictionary))
                    continue
                (record_id,) = self._store.records.new_ids(1)
                position, encoded, dictionary_position, bases = result
                chunk = chunks[position]
                took_known = took_known or min(bases, default=len(known)) < len(known)
                ids[len(known) + position] = record_id
                dictionary_id, dictionary = (
                    (0, None) if dictionary_position is None else dictionaries[dictionary_position]
                )
                header = Header(
                    *(DATA, record_id, self.policy_id, encoded.codec, encoded.filter, sizes[position]),
                    *(
                        len(encoded.payload),
                        chunk.digest,
                        dictionary_id,
                        tuple([ids[base] for base in bases]),
                    ),
                )
                context = Context(dictionary, tuple([contents[base] for base in bases]))
                pending.append(Ready(header, encoded.payload, context, chunk, signatures[position]))
                pending_bytes += sizes[position]
                if pending_bytes >= _WRITE_BYTES or len(pending) >= _WRITE_RECORDS:
                    ready, pending, pending_bytes = pending, [], 0
                    self.writer.write(ready)
        finally:
            results.close()
            if pending:
                self.writer.write(pending)
        if not took_known:
            self._reuse.note_unused(known)


def _size_of(chunks: list[Chunk]) -> int:
    return sum([len(chunk.content) for chunk in chunks])


def _in_proportion(advance: Callable[[int], None], total: int, work: int) -> Callable[[int], None]:
    """Spread the progress of `total` bytes over `work` others."""
    done = 0

    def scaled(size: int) -> None:
        nonlocal done
        before, done = done, done + size
        advance(done * total // work - before * total // work)

    if not work:
        advance(total)
    return scaled
