"""Appends final records, and hands their ids to those who wait for them."""

import errno
import os
from collections import Counter
from collections.abc import Iterable
from concurrent.futures import Executor
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

from sqcodecs.choose.chooser import choose, is_verified, quick
from sqcodecs.choose.training import NewDictionary
from sqcodecs.context import Context
from sqcodecs.encoded import RECIPE, Encoded
from sqcodecs.parallel import TASK_SIZE, ordered_map
from sqcodecs.policy import Policy

from ...errors import DamagedError, StoreError
from ..decoder import Decoder
from ..format.content import decode_record
from ..format.header import DATA, DICTIONARY, TWIN, Header, digest_of
from ..format.packs import DATA_LANE, SPARE
from ..format.policy_ids import CODEC_FEATURES, policy_id_of
from ..transaction import Transaction
from ..wrapped import HeaderOf, method_of, part_of_group, with_pieces
from ..writable import WritableStore
from .chunk import Chunk


class Ready(NamedTuple):
    header: Header
    payload: bytes
    context: Context
    chunk: Chunk
    signature: bytes


class Writer:
    """What it has written goes into the cache of `decoder`. See `Ingest` for `replacing`."""

    def __init__(
        self, store: WritableStore, policy: Policy, pool: Executor, decoder: Decoder, *, replacing: bool
    ) -> None:
        self.methods: Counter[str] = Counter()  # new content by the name of its method
        self.method_bytes: Counter[str] = Counter()  # and what that takes in the packs
        self.piece_lengths: dict[int, int] = {}  # of new records that no container has been charged for yet
        self.unwritten_dictionaries: dict[int, NewDictionary] = {}  # each goes in with its first user
        self._store = store
        self._policy = policy
        self._pool = pool
        self._decoder = decoder
        self._replacing = replacing

    def heal(self, record_id: int, chunk: Chunk) -> bool:
        """Store the content again under its old id, which mends every file that shares it or leans on it."""
        store = self._store
        encoded = choose(chunk.content, self._policy)[0]
        try:
            policy_id = store.view(store.records.place, record_id).policy_id
            header = header_for(DATA, record_id, policy_id, encoded, chunk.content, chunk.digest)
            decode_record(header, encoded.payload)
            self._require_features([header])
            with store.copying(DATA_LANE, [(header, encoded.payload)]) as (found,):
                store.change(partial(Transaction.move_record, healed=True), found)
        except DamagedError:
            return False
        self._count(Ready(header, encoded.payload, Context(), chunk, b""), found.length, store.records.header)
        return True

    def write(self, pending: list[Ready], header_of: HeaderOf | None = None) -> None:
        store = self._store
        if self._replacing:
            pending = list(
                ordered_map(self._verified, pending, lambda ready: ready.header.size, self._pool, TASK_SIZE)
            )
        self.require_room(sum([ready.header.stored for ready in pending]))
        self._require_features(ready.header for ready in pending)
        left_out: list[Ready] = []
        with ExitStack() as adding:
            for record_id in sorted(
                self.unwritten_dictionaries.keys() & {ready.header.dictionary for ready in pending}
            ):
                self._add_dictionary(record_id, adding)
            records = [(ready.header, ready.payload) for ready in pending]
            signatures = [ready.signature for ready in pending]
            places = adding.enter_context(
                store.adding(DATA_LANE, records, signatures, urgent=self._replacing)
            )
            for ready, found in zip(pending, places, strict=True):
                header = ready.header
                if not ready.chunk.fill(header.id):
                    left_out.append(ready)
                    continue
                self._count(ready, found.length, header_of or store.records.header)
                self._decoder.cache.put(header.id, ready.chunk.content)
        if left_out:  # a file that they were to lean on was deleted meanwhile
            self.write([self._without_context(ready) for ready in left_out])

    def _count(self, ready: Ready, length: int, header_of: HeaderOf) -> None:
        header = ready.header
        if ready.chunk.is_group:  # which its slices account for
            return
        length += part_of_group(header, header_of)
        if ready.chunk.is_piece:
            self.piece_lengths[header.id] = length
            return
        if header.codec == RECIPE:
            length += sum(
                self.piece_lengths.pop(each.id, 0) for each in with_pieces(header, header_of, set())
            )
        method = method_of(header, header_of)
        self.methods[method] += header.size
        self.method_bytes[method] += length

    def _require_features(self, headers: Iterable[Header]) -> None:
        for codec in sorted(CODEC_FEATURES.keys() & {header.codec for header in headers}):
            self._store.use_feature(CODEC_FEATURES[codec])

    def require_room(self, size: int) -> None:
        space = self._store.space
        # Beside a reader, what is replaced would not give the reserve back.
        if space.room() < size and not (
            self._replacing and space.room_for_rewriting() >= size and not self._store.has_readers
        ):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), self._store.path)

    def _add_dictionary(self, record_id: int, adding: ExitStack) -> None:
        dictionary, encoded = self.unwritten_dictionaries.pop(record_id)[:2]
        content = dictionary.content
        header = header_for(
            DICTIONARY, record_id, policy_id_of(self._policy), encoded, content, digest_of(content)
        )
        decode_record(header, encoded.payload)
        for lane, copy in (DATA_LANE, header), (SPARE, header._replace(kind=TWIN, id=record_id + 1)):
            adding.enter_context(self._store.adding(lane, [(copy, encoded.payload)], urgent=self._replacing))
        self._decoder.keep_dictionary(record_id, dictionary)

    def _without_context(self, ready: Ready) -> Ready:
        if not ready.header.context:
            raise DamagedError(f"record {ready.header.id} could not be entered in the index")
        (record_id,) = self._store.records.new_ids(1)
        return _alone(ready, record_id, choose(ready.chunk.content, self._policy)[0])

    def _verified(self, ready: Ready) -> Ready:
        """The record if it decodes; if a codec has let us down, the same content under the plainest one."""
        header = ready.header
        try:
            if not is_verified(Encoded(header.codec, header.filter, ready.payload), self._policy):
                decode_record(header, ready.payload, ready.context)
        except StoreError:
            return _alone(ready, header.id, quick(ready.chunk.content))
        return ready


def header_for(
    kind: int, record_id: int, policy_id: int, encoded: Encoded, content: bytes, digest: bytes
) -> Header:
    return Header(
        kind, record_id, policy_id, encoded.codec, encoded.filter, len(content), len(encoded.payload), digest
    )


def _alone(ready: Ready, record_id: int, encoded: Encoded) -> Ready:
    header = header_for(
        DATA, record_id, ready.header.policy_id, encoded, ready.chunk.content, ready.chunk.digest
    )
    return ready._replace(header=header, payload=encoded.payload, context=Context())
