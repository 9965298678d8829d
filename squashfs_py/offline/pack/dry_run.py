"""`sqpack --dry-run`: the same walk, on a copy of the index that is never saved."""

from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack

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
        for policy, sample in names.samples.items():
            for algorithm, before, after in sample.estimate(policy, pool):
                report.note_encoded(algorithm, before, after)
                size += after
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
        self.samples: defaultdict[Policy, Sample] = defaultdict(Sample)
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
        sample = self.samples[policy_of(policy_id, effort_of(self._policy))]
        held = 0
        for _, content in read(1 << chunk_shift_for(policy_id)):
            if self._is_known(digest_of(content)):
                self._report.bytes_shared += len(content)
            else:
                self.new_chunks += 1
                sample.add(content)
            held += len(content)
            self._advance(len(content))
        self._advance(inode.size - held)
        return self.special(directory, name, inode)

    def commit(self) -> None:
        self._rehearsal.commit()
        self._uncommitted = 0

    def _is_known(self, digest: bytes) -> bool:
        key = int.from_bytes(digest[:7])
        if key in self._seen:
            return True
        self._seen.add(key)
        return self._rehearsal.share(digest)
