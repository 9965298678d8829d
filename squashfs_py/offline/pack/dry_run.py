"""`sqpack --dry-run`: the same walk, on a copy of the index that is never saved."""

from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import ExitStack

from sqcodecs.containers.kinds import container_method
from sqcodecs.containers.opening import as_pieces
from sqcodecs.containers.recipe import Piece
from sqcodecs.policy import Policy

from ...host.threads import thread_pool
from ...index.rows import Inode
from ...store import layout
from ...store.format.header import digest_of
from ...store.format.policy_ids import EXPLICIT, chunk_shift_for, effort_of, policy_id_of, policy_of
from ...store.rehearsal import Rehearsal
from ...store.store import Store
from .names import Names, Reader, plain_directory
from .report import PackReport
from .run import PackOptions
from .sample import Sample
from .source import Source

# Typical costs in bytes, beside the encoded data.
_EMPTY_STORE = 2500
_PER_ENTRY = 16  # its rows in the index and in the image
_PER_RECORD = 50  # its header and its rows


def dry_run(
    source: Source,
    path: str,
    options: PackOptions,
    warn: Callable[[str], None] = lambda message: None,
    on_progress: Callable[[int], None] = lambda size: None,
) -> PackReport:
    """Reads what `pack` would read. Counts and deletions are exact; sizes out are estimates."""
    report = PackReport(warn, dry_run=True)
    with ExitStack() as stack:
        store = None if layout.is_vacant(path) else stack.enter_context(Store(path))
        if store and options.snapshot is not None:
            store.snapshots.require_free(options.snapshot)
        rehearsal = Rehearsal(store, plain_directory(0))
        size = (layout.size_on_disk(path) if store else _EMPTY_STORE) - rehearsal.live_bytes
        names = _Counter(rehearsal, options, report, on_progress)
        source.pack(options.job(names, report, on_progress))
        size += rehearsal.live_bytes
    with thread_pool("estimate", options.jobs) as pool:
        for (policy, kind), sample in names.samples.items():
            shares = list(sample.estimate(policy, pool, bool(kind)))
            wrapped = sum(before for _, before, _ in shares)
            for algorithm, before, after in shares:
                if kind:
                    algorithm = container_method(kind, algorithm)
                    before = before * names.container_bytes[policy, kind] // wrapped
                report.note_encoded(algorithm, before, after)
                size += after
        size += names.recipe_bytes
    report.bytes_out = (
        size + _PER_ENTRY * (names.tree.next_inode - names.first_own) + _PER_RECORD * names.new_chunks
    )
    return report


class _Counter(Names):
    def __init__(
        self,
        rehearsal: Rehearsal,
        options: PackOptions,
        report: PackReport,
        advance: Callable[[int], None],
    ) -> None:
        super().__init__(rehearsal.editor, may_delete=options.delete, epoch=options.epoch)
        self.samples: defaultdict[tuple[Policy, int], Sample] = defaultdict(
            Sample
        )  # by the kind of container
        self.container_bytes: Counter[tuple[Policy, int]] = Counter()
        self.recipe_bytes = 0
        self.new_chunks = 0
        self._rehearsal = rehearsal
        self._policy = options.policy
        self._report = report
        self._advance = advance
        self._seen: set[int] = set()

    def file(
        self, directory: int, name: bytes, inode: Inode, read: Reader, *, has_links: bool = False
    ) -> int:
        policy = self._policy_for(directory, inode, self._require_replaceable(directory, name))
        policy_id = policy & ~EXPLICIT or policy_id_of(self._policy)
        due, chunk_size = policy_of(policy_id, effort_of(self._policy)), 1 << chunk_shift_for(policy_id)
        held = 0
        for _, chunk in as_pieces(read(chunk_size), due, chunk_size):
            size, key = len(chunk.content), (due, chunk.recipe.kind if chunk.recipe else 0)
            if self._add(chunk, self.samples[key]):
                self.container_bytes[key] += size
            else:
                self._report.bytes_shared += size
            held += size
            self._advance(size)
        self._advance(inode.size - held)
        return self.special(directory, name, inode)

    def commit(self) -> None:
        self._rehearsal.commit()
        self._uncommitted = 0

    def _add(self, piece: Piece, sample: Sample) -> bool:
        """Returns whether it is new."""
        if self._is_known(digest_of(piece.content)):
            return False
        self.new_chunks += 1
        if piece.recipe:
            self.recipe_bytes += len(piece.recipe.payload)
            for each in piece.recipe.pieces:
                self._add(each, sample)
        else:
            sample.add(piece.content)
        return True

    def _is_known(self, digest: bytes) -> bool:
        key = int.from_bytes(digest[:7])
        if key in self._seen:
            return True
        self._seen.add(key)
        return self._rehearsal.share(digest)
