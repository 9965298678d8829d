"""`sqpack --dry-run`: the same walk, on a copy of the index that is never saved."""

import os
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from typing import cast

from sqcodecs.policy import Policy

from ...host.disk import Folder
from ...host.threads import thread_pool
from ...index.database import Database
from ...index.rows import ROOT, Inode
from ...index.tables import Index
from ...store import layout
from ...store.cache import ChunkCache
from ...store.format.header import digest_of
from ...store.format.packs import Packs
from ...store.format.policy_ids import EXPLICIT, chunk_shift_for, effort_of, policy_id_of, policy_of
from ...store.hints import Hints
from ...store.records import Records
from ...store.store import Store
from ...store.tree import Tree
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
        if layout.is_vacant(path):
            (index, tree), hints, size = _empty_tree(path), None, _EMPTY_STORE
        else:
            store = stack.enter_context(Store(path))
            index, tree, size = store.index, store.tree, layout.size_on_disk(path)
            hints = Hints(index, store.lock)
        live_before = _live_bytes(index)
        names = _Rehearsal(index, tree, hints, options, report, on_progress)
        source.pack(options.job(names, report, on_progress))
        size += _live_bytes(index) - live_before
    with thread_pool("estimate", options.jobs) as pool:
        for policy, sample in names.samples.items():
            for algorithm, before, after in sample.estimate(policy, pool):
                report.note_encoded(algorithm, before, after)
                size += after
    report.bytes_out = (
        size + _PER_ENTRY * (tree.next_inode - names.first_own) + _PER_RECORD * names.new_chunks
    )
    return report


class _Rehearsal(Names):
    def __init__(
        self,
        index: Index,
        tree: Tree,
        hints: Hints | None,
        options: PackOptions,
        report: PackReport,
        advance: Callable[[int], None],
    ) -> None:
        super().__init__(index, tree, may_delete=options.delete)
        self.samples: defaultdict[Policy, Sample] = defaultdict(Sample)
        self.new_chunks = 0
        self._hints = hints
        self._policy = options.policy
        self._report = report
        self._advance = advance
        self._seen: set[int] = set()

    def file(self, directory: int, name: bytes, inode: Inode, read: Reader) -> int:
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
        self._index.take_changes()
        self._uncommitted = 0

    def _is_known(self, digest: bytes) -> bool:
        key = int.from_bytes(digest[:7])
        if key in self._seen:
            return True
        self._seen.add(key)
        if self._hints:
            self._hints.refresh()
            for record_id in self._hints.equals(digest):
                if record := self._index.records.get(record_id):
                    self._index.records.put(record_id, record._replace(references=record.references + 1))
                    return True
        return False


def _empty_tree(path: str) -> tuple[Index, Tree]:
    index = Index(cast(Database, None), 0, empty=True)  # it has no runs to load, and is never saved
    index.inodes.put(ROOT, plain_directory(0)._replace(parent=ROOT))
    records = Records(index, Packs(Folder(os.curdir)), ChunkCache(0), 1)
    return index, Tree(index, records, ROOT + 1)


def _live_bytes(index: Index) -> int:
    return sum(max(0, live) for _, live in index.packs.items())
