"""`sqpack --dry-run`: the same walk, on a copy of the index that is never saved."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from contextlib import ExitStack

from sqcodecs.choose.recipes import pays
from sqcodecs.containers.kinds import container_method
from sqcodecs.containers.opening import as_pieces
from sqcodecs.containers.recipe import Piece
from sqcodecs.policy import Policy

from ...host.parity.files import SUFFIX
from ...host.parity.percent import DEFAULT_PERCENT
from ...host.parity.shape import Shape
from ...host.space import MAX_PACK_SIZE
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
_SMALL_FILE = 64 << 10
_PER_ENTRY = 16  # its rows in the index and in the image
_PER_RECORD = 50  # its header and its rows
_SEALED_STORE, _SEALED_RECORD = 8700, 31  # what encryption adds to the first and the last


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
        store = (
            None if layout.is_vacant(path) else stack.enter_context(Store(path, password=options.password))
        )
        report.encrypted = bool(
            store.key if store else options.password and options.password.wants_encryption
        )
        if store and options.snapshot is not None:
            store.snapshots.require_free(options.snapshot)
        rehearsal = Rehearsal(store, plain_directory(0))
        size = layout.size_on_disk(path) - layout.size_on_disk(path, SUFFIX) if store else _EMPTY_STORE
        size -= rehearsal.live_bytes
        percent = (store.parity_percent or 0) if store else DEFAULT_PERCENT
        percent = percent if options.parity is None else options.parity
        names = _Counter(rehearsal, options, report, on_progress)
        source.pack(options.job(names, report, on_progress))
        size += rehearsal.live_bytes
    with options.pool("estimate") as pool:
        for policy, kind in dict.fromkeys([*names.samples, *names.container_bytes]):
            shares = list(names.samples[policy, kind].estimate(policy, pool, bool(kind)))
            if kind:
                inner, after = _joined(shares)
                after += names.recipe_bytes[policy, kind]
                shares = [(container_method(kind, inner), names.container_bytes[policy, kind], after)]
            for algorithm, before, after in shares:
                report.note_encoded(algorithm, before, after)
                size += after
    report.bytes_out = (
        size + _PER_ENTRY * (names.tree.next_inode - names.first_own) + _PER_RECORD * names.new_chunks
    )
    if report.encrypted:
        report.bytes_out += _SEALED_RECORD * names.new_chunks + (0 if store else _SEALED_STORE)
    report.bytes_out += _parity_for(report.bytes_out, percent)
    return report


def _parity_for(size: int, percent: int) -> int:
    """The index and the image are files of their own, each with the least parity that a file can have."""
    if not percent:
        return 0
    small = min(size // 8, _SMALL_FILE)
    full, rest = divmod(size - 2 * small, MAX_PACK_SIZE)
    files = (MAX_PACK_SIZE, full), (rest, 1), (small, 2)
    return sum(Shape.of(each, percent).sidecar_size * count for each, count in files if each > 0)


def _joined(shares: Iterable[tuple[str, int, int]]) -> tuple[str, int]:
    """A container goes by the algorithm under most of what it wraps. Returns that, and the size of it all."""
    wrapped: Counter[str] = Counter()
    total = 0
    for algorithm, before, after in shares:
        wrapped[algorithm] += before
        total += after
    return max(wrapped, key=wrapped.__getitem__, default="zstd"), total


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
        self.recipe_bytes: Counter[tuple[Policy, int]] = Counter()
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
            size = len(chunk.content)
            if not self._add(chunk, due):
                self._report.bytes_shared += size
            held += size
            self._advance(size)
        self._advance(inode.size - held)
        return self.special(directory, name, inode)

    def commit(self) -> None:
        self._rehearsal.commit()
        self._uncommitted = 0

    def _add(self, piece: Piece, policy: Policy, kind: int = 0) -> bool:
        """Returns whether it is new. `kind` is that of the outermost container around it."""
        if self._is_known(digest_of(piece.content)):
            return False
        self.new_chunks += 1
        if piece.recipe and pays(piece, policy):
            if not kind:
                kind = piece.recipe.kind
                self.container_bytes[policy, kind] += len(piece.content)
            self.recipe_bytes[policy, kind] += len(piece.recipe.payload)
            for each in piece.recipe.pieces:
                self._add(each, policy, kind)
        else:
            self.samples[policy, kind].add(piece.content)
        return True

    def _is_known(self, digest: bytes) -> bool:
        key = int.from_bytes(digest[:7])
        if key in self._seen:
            return True
        self._seen.add(key)
        return self._rehearsal.share(digest)
