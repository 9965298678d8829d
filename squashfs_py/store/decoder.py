"""From a record's id to its checked content, in two steps: reading, which shows the effort, and decoding."""

import threading
from collections.abc import Sequence
from weakref import WeakValueDictionary

from sqcodecs.context import NO_CONTEXT, Context, Dictionary
from sqcodecs.encoded import RECIPE, SLICE
from sqcodecs.registry import by_name

from ..errors import DamagedError, DamagedIndexError, LostRecordError
from ..index.rows import MAX_CHUNK_SHIFT
from .cache import ChunkCache
from .format.content import ReadRecord, decode_record, is_content_of, with_healing
from .format.header import DATA, DICTIONARY, TWIN, Header
from .format.patch import Patch, apply_patches, descend
from .format.policy_ids import CONTAINER_CODECS, PATCH, QUICK_CODECS

# What one read may need. Writers stay well inside these.
MAX_DEPTH = 8
MAX_LOAD = 128 << 20
MAX_RECORDS = 32768

_MAX_DICTIONARIES = 12
_SHARED_DECODE = 1 << 17  # from this size on, a second thread waits for the first rather than decode too
_SLOW_FACTOR = 16
_REBUILDING_FACTOR = 128  # a container's bytes are compressed anew
_TAKE_TURNS = by_name("cm").id, by_name("jpeg").id
_WAIT_FOR_A_TURN = 2 << 20  # however small the record; or for a dictionary's study, or a worker's start


class Gathered:
    """All that is needed to decode a record, whatever happens to the store meanwhile."""

    __slots__ = (
        "__weakref__",
        "bases",
        "content",
        "depth",
        "dictionary",
        "effort",
        "header",
        "patches",
        "payload",
    )

    def __init__(self, header: Header, payload: bytes) -> None:
        self.header = header
        self.payload = payload
        self.bases: list[bytes | Gathered] = []
        self.dictionary: Dictionary | list[Gathered] | None = None  # loaded, or its readable copies
        self.content: bytes | None = None
        self.patches: Sequence[Patch] = ()  # to be laid over its one base, the newest first
        self.depth = 0  # of the longest chain of bases that has to be decoded first
        # A rough measure of decoding time, in bytes of zstd.
        self.effort = header.size if header.codec in QUICK_CODECS else _own_effort(header)


class _Gathering:
    """What has been read for one chunk so far."""

    __slots__ = ("dictionaries", "load", "records")

    def __init__(self) -> None:
        self.records: dict[int, Gathered] = {}
        self.dictionaries: dict[int, Dictionary | list[Gathered]] = {}
        self.load = 0

    def check(self, header: Header, depth: int) -> None:
        if depth > MAX_DEPTH or self.load > MAX_LOAD or len(self.records) > MAX_RECORDS:
            raise DamagedError(
                f"record {header.id} lies past the limits on context: "
                f"{MAX_DEPTH} deep, {MAX_RECORDS} records, {MAX_LOAD >> 20} MiB"
            )


def _own_effort(header: Header) -> int:
    """Of a codec that is not quick, with the context at hand."""
    factor = _REBUILDING_FACTOR if header.codec in CONTAINER_CODECS else _SLOW_FACTOR
    return (header.size + 4096) * factor + (_WAIT_FOR_A_TURN if header.codec in _TAKE_TURNS else 0)


def effort_to_finish(source: object) -> int:
    return source.effort if isinstance(source, Gathered) else 0


class Decoder:
    """Safe to call from several threads. Never call it under the store's lock."""

    def __init__(
        self, read_record: ReadRecord, cache: ChunkCache, read_healed: ReadRecord | None = None
    ) -> None:
        self.cache = cache
        self.decoded_chunks = 0
        self._read_record = read_record
        self._read_healed = read_healed
        self._dictionaries: dict[int, Dictionary] = {}
        self._mutex = threading.Lock()
        self._decoding: dict[int, threading.Lock] = {}
        # Whoever fetches many slices before finishing them reads and decodes each group once, whatever the cache.
        self._groups: WeakValueDictionary[int, Gathered] = WeakValueDictionary()

    def fetch(self, record_id: int) -> bytes | Gathered:
        """The content if it is cached, or else all that decoding it takes."""
        content = self.cache.get(record_id)
        if content is not None:
            return content
        try:
            return self._gather(self._alone(record_id, DATA), 0, _Gathering())
        except LostRecordError:  # if it was healed just now, it has let go of its bases
            return self._gather(self._alone(record_id, DATA), 0, _Gathering())

    def content_if_quick(self, record_id: int, most_effort: int) -> bytes | None:
        """None if it would take more effort than that, or if it has changed just now."""
        content = self.cache.get(record_id)
        if content is not None:
            return content
        try:
            gathered = self._alone(record_id, DATA)
            if gathered.effort <= most_effort:  # a container's thousands of bases are not even read
                self._gather(gathered, 0, _Gathering())
        except LostRecordError:
            return None
        return self.finish(gathered) if gathered.effort <= most_effort else None

    def content(self, record_id: int) -> bytes:
        return self.finish(self.fetch(record_id))

    def finish(self, source: bytes | Gathered) -> bytes:
        """Decode what `fetch` returned."""
        if isinstance(source, bytes):
            return source
        if source.content is None:  # it may have been decoded for someone else since it was gathered
            source.content = self.cache.get(source.header.id)
        if source.content is None:
            source.content = (
                self._decode(source) if source.effort < _SHARED_DECODE else self._decode_once(source)
            )
        return source.content

    def offer(self, gathered: Gathered, content: bytes) -> None:
        """Take what someone else has decoded, if it matches the hash."""
        if is_content_of(gathered.header, content):
            gathered.content = content
            self.cache.put(gathered.header.id, content)

    def context_of(self, gathered: Gathered) -> Context:
        source = gathered.dictionary
        if source is None and not gathered.bases:
            return NO_CONTEXT
        dictionary = None if source is None else self.finish_dictionary(gathered.header.dictionary, source)
        return Context(dictionary, tuple(map(self.finish, gathered.bases)))

    def fetch_dictionary(self, record_id: int) -> Dictionary | list[Gathered]:
        if dictionary := self._dictionaries.get(record_id):
            return dictionary
        copies = []
        failure = None
        for copy_id, kind in (record_id, DICTIONARY), (record_id + 1, TWIN):
            try:
                copies.append(self._alone(copy_id, kind))
            except (OSError, DamagedIndexError) as error:
                failure = error
            except DamagedError:
                continue
        if not copies and failure is None:
            raise LostRecordError(f"both copies of dictionary {record_id} are damaged")
        if failure is None:
            return copies
        try:
            return self.finish_dictionary(record_id, copies)
        except DamagedError:
            raise failure from None  # the copy that could not be read may be sound

    def finish_dictionary(self, record_id: int, source: Dictionary | list[Gathered]) -> Dictionary:
        if isinstance(source, Dictionary):
            return source
        if dictionary := self._dictionaries.get(record_id):
            return dictionary
        for copy in source:
            try:
                content = with_healing(self._read_healed, decode_record, copy.header, copy.payload)
                return self.keep_dictionary(record_id, Dictionary(content))
            except DamagedError:
                continue
        raise DamagedError(f"both copies of dictionary {record_id} are damaged")

    def keep_dictionary(self, record_id: int, dictionary: Dictionary) -> Dictionary:
        with self._mutex:
            if len(self._dictionaries) >= _MAX_DICTIONARIES:
                del self._dictionaries[next(iter(self._dictionaries))]
            return self._dictionaries.setdefault(record_id, dictionary)

    def _alone(self, record_id: int, kind: int) -> Gathered:
        header, payload = self._read_record(record_id)
        if header.kind != kind or header.size > 1 << MAX_CHUNK_SHIFT:
            raise DamagedError(f"record {record_id} is of the wrong kind, or larger than any chunk")
        return Gathered(header, payload)

    def _group(self, record_id: int) -> Gathered:
        group = self._groups.get(record_id) or self._alone(record_id, DATA)
        if not group.header.context:  # so gathering does not change it
            self._groups[record_id] = group
        return group

    def _gather(self, gathered: Gathered, depth: int, so_far: _Gathering) -> Gathered:
        header, seen = gathered.header, so_far.records
        if header.codec == PATCH:
            return self._gather_patches(gathered, depth, so_far)
        seen[header.id] = gathered
        so_far.load += max(header.size, header.stored)
        if header.dictionary in so_far.dictionaries:
            gathered.dictionary = so_far.dictionaries[header.dictionary]
        elif header.dictionary:
            gathered.dictionary = self.fetch_dictionary(header.dictionary)
            so_far.dictionaries[header.dictionary] = gathered.dictionary
            if isinstance(gathered.dictionary, list):
                so_far.load += sum(max(copy.header.size, copy.header.stored) for copy in gathered.dictionary)
                gathered.effort += sum(copy.effort for copy in gathered.dictionary[:1])
        so_far.check(header, depth)
        for base_id in header.bases:
            base = seen.get(base_id) or self.cache.get(base_id)
            if base is None:
                below = self._group(base_id) if header.codec == SLICE else self._alone(base_id, DATA)
                base = self._gather(below, depth + 1, so_far)
                gathered.effort += base.effort
            elif header.codec == RECIPE:  # which may compress all of it again
                so_far.load += len(base) if isinstance(base, bytes) else base.header.size
            if isinstance(base, Gathered):
                gathered.depth = max(gathered.depth, base.depth + 1)
            gathered.bases.append(base)
        if header.bases:
            so_far.check(header, depth + gathered.depth)
        return gathered

    def _gather_patches(self, gathered: Gathered, depth: int, so_far: _Gathering) -> Gathered:
        if depth:
            raise DamagedError(f"record {gathered.header.id} is a patch, on which only patches may lean")
        gathered.patches = patches = list[Patch]()
        for patch, header, payload in descend(
            gathered.header, gathered.payload, self._read_record, self._read_healed
        ):
            patches.append(patch)
            if (content := self.cache.get(header.id)) is not None:
                gathered.bases = [content]
                return gathered
            if header.codec != PATCH:
                gathered.bases = [self._gather(Gathered(header, payload), 0, so_far)]
                gathered.effort += effort_to_finish(gathered.bases[0])
        return gathered

    def _decode(self, gathered: Gathered) -> bytes:
        header, context = gathered.header, self.context_of(gathered)
        if gathered.patches:
            content = apply_patches(context.bases[0], gathered.patches)
            self.cache.discard(gathered.patches[-1].base)  # or each write would leave a chunk behind there
        else:
            content = with_healing(self._read_healed, decode_record, header, gathered.payload, context)
        self.decoded_chunks += 1
        self.cache.put(header.id, content)
        return content

    def _decode_once(self, gathered: Gathered) -> bytes:
        record_id = gathered.header.id
        # Bases have lower ids, so these locks are always taken in falling order.
        with self._decoding.setdefault(record_id, threading.Lock()):
            try:
                return self.cache.get(record_id) or self._decode(gathered)
            finally:
                self._decoding.pop(record_id, None)
