"""Where a store's bytes are."""

import random
from array import array
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cache, lru_cache
from operator import add
from stat import S_ISDIR, S_ISREG

from sqcodecs.choose.chooser import propose
from sqcodecs.encoded import RECIPE, SLICE, method_name
from sqcodecs.errors import CodecError
from sqcodecs.study.kinds import HEAD_SIZE, kind_of

from ...errors import StoreError
from ...host.parity.files import SUFFIX
from ...index.rows import STRAY
from ...store.format.policy_ids import DRAFT, NAMED, PATCH, policy_of
from ...store.reclaim.plan import pack_use
from ...store.store import Store
from ...store.tree import Node
from ...store.wrapped import method_of, part_of_group, with_pieces
from ..extract.folder import without_repeated_data
from ..paths import outermost
from .costs import Cost, Costs
from .figures import Branch, Share, Stats

_SHOWN_SHARE = 1 / 2000  # of the stored bytes; a smaller file or directory counts only in its parent
_SHOWN_DEPTH = 8
_MAX_EXTENSIONS = 1024
_KIND_BYTES = 8 << 20  # decoded to tell kinds
_SAMPLE_RECORDS = 256
_SAMPLE_BYTES = 4 << 20  # encoded again, to estimate what context saved
_MADE_OF_BASES = RECIPE, PATCH
_TINY = 512  # bytes of content, beside which a header and the index's rows weigh much
_DENSE = 0.9  # of its size, that a record still takes


def gather_stats(
    store: Store,
    paths: Sequence[bytes] = (),
    advance: Callable[[int], None] = lambda count: None,
) -> Stats:
    """`advance` hears of records and names as they are counted."""
    tops = outermost(store, paths)
    stats = Stats(is_whole=not store.snapshot and not tops[0].path)
    costs = Costs(store, advance)
    _count_store(store, stats, costs)
    files = _Files(store, stats, costs, advance)
    if stats.is_whole:
        stats.top = files.count(tops[0])
    else:
        _count_part(store, stats, files, tops)
    _prune(stats.top, max(1, stats.data * _SHOWN_SHARE))
    leaning = _count_records(store, stats, costs, costs.users if stats.is_whole else files.users)
    _estimate_context(store, stats, leaning)
    return stats


def _count_store(store: Store, stats: Stats, costs: Costs) -> None:
    stats.unreadable = costs.unreadable
    stats.data, stats.dictionaries, stats.kept_bases = map(round, costs.total)
    if store.snapshots or store.snapshots.unswept():
        stats.snapshots = costs.unneeded
    else:  # a damaged header hides what leans on them
        stats.kept_bases += costs.unneeded
    for pack in pack_use(store):
        if pack.live == STRAY:
            stats.stray += pack.size
        else:
            stats.reclaimable += pack.reclaimable
    stats.parity = store.stored_size(SUFFIX)
    parts = round(sum(costs.total)) + costs.unneeded + stats.stray + stats.reclaimable + stats.parity
    stats.on_disk = max(parts, store.stored_size())  # a mount may be changing it
    stats.index = stats.on_disk - parts


def _count_part(store: Store, stats: Stats, files: "_Files", tops: list[Node]) -> None:
    """Puts the part's shares in place of the whole store's figures."""
    for_each_name = stats.index / (1 + sum(1 for _ in store.index.entries.items()))
    so_far = 0.0
    for top in tops:
        branch = files.count(top)
        stats.top.share.add(branch.share)
        stats.top.entries += branch.entries if len(tops) == 1 and branch.is_directory else [branch]
        stored = sum(files.cost) + files.names * for_each_name - so_far
        so_far += stored
        share = Share(branch.share.count, branch.share.size, stored)
        stats.paths.append(Branch(top.path, share, is_directory=branch.is_directory))
    stats.data, stats.dictionaries, stats.kept_bases = map(round, files.cost)
    stats.index = round(files.names * for_each_name)
    stats.snapshots = stats.stray = stats.reclaimable = stats.parity = 0
    stats.on_disk = stats.data + stats.dictionaries + stats.kept_bases + stats.index


def _count_records(store: Store, stats: Stats, costs: Costs, users: Iterable[int]) -> "array[int]":
    """Returns those that lean on others."""
    leaning = array("Q")
    seen: set[int] = set()  # of the pieces of containers
    group_header = lru_cache(16)(store.records.header)
    for position, count in enumerate(users):
        if not count:
            continue
        record = store.records.place(costs.ids[position])
        length = record.length
        stored = round(length * count / costs.users[position])
        name = "(unreadable)"
        codec, filter_id = divmod(costs.methods[position], 256)
        leaners = (
            [(costs.ids[position], record.size)]
            if costs.context(position) and codec not in _MADE_OF_BASES
            else []
        )
        try:
            if codec in _MADE_OF_BASES:
                header_of = cache(store.records.header)
                header = header_of(costs.ids[position])
                name = method_of(header, header_of)
                pieces = [each for each in with_pieces(header, header_of, seen) if not costs.is_used(each.id)]
                stored += sum(
                    store.records.place(each.id).length + part_of_group(each, header_of) for each in pieces
                )
                leaners = [
                    (each.id, each.size)
                    for each in pieces
                    if each.context and each.codec not in _MADE_OF_BASES
                ]
            elif codec == SLICE:
                header = store.records.header(costs.ids[position])
                name = method_of(header, group_header)
                length += part_of_group(header, group_header)
                stored = round(length * count / costs.users[position])
            elif codec >= 0:
                name = method_name(codec, filter_id)
        except (CodecError, StoreError):
            stats.unreadable += 1
        if record.policy_id == DRAFT:
            stats.drafts += stored
            name = f"draft:{name}"
        if record.size < _TINY:
            stats.tiny += stored
        elif max(stored, length) > _DENSE * record.size and _was_tried(record.policy_id):
            stats.dense += stored
        else:
            stats.by_policy[record.policy_id] += stored
        stats.algorithms[name].add(Share(1, record.size, stored))
        stats.duplicate_size += (count - 1) * record.size
        stats.duplicate_saved += (count - 1) * length
        for record_id, size in leaners:
            leaning.append(record_id)
            stats.context_size += size
    return leaning


def _was_tried(policy_id: int) -> bool:
    """Whether its size says anything of the data: a draft may be a container that settling will take apart."""
    return policy_id != DRAFT and policy_id < NAMED


class _Files:
    def __init__(self, store: Store, stats: Stats, costs: Costs, advance: Callable[[int], None]) -> None:
        self.users = array("I", bytes(4 * len(costs.ids)))  # as in `Costs`, of the files counted so far
        self.cost = Cost(0, 0, 0)
        self.names = 0
        self._store = store
        self._stats = stats
        self._costs = costs
        self._advance = advance
        self._kinds = _Kinds(store, stats.kinds)
        self._names_left: dict[int, int] = {}

    def count(self, top: Node) -> Branch:
        above = Branch(b"", Share(), is_directory=True)
        trail = [above]
        start = _depth(top.path)

        def attach(branch: Branch) -> None:
            trail[-1].share.add(branch.share)
            # The total only grows, so what is too small now stays so.
            is_shown = branch.share.stored >= max(1, self.cost.data * _SHOWN_SHARE)
            if len(trail) == 1 or (is_shown and len(trail) <= _SHOWN_DEPTH + 1):
                trail[-1].entries.append(branch)

        for node in without_repeated_data(self._store.tree.walk(top), self._names_left):
            self._advance(1)
            self.names += 1
            while len(trail) > _depth(node.path) - start + 1:
                attach(trail.pop())
            if S_ISDIR(node.inode.mode):
                self._stats.directories += 1
                trail.append(Branch(node.path, Share(), is_directory=True))
            elif S_ISREG(node.inode.mode) and node.inode.links:
                attach(Branch(node.path, self._share_of(node), is_directory=False))
        while len(trail) > 1:
            attach(trail.pop())
        return above.entries[0] if above.entries else Branch(top.path, Share(), is_directory=False)

    def _share_of(self, node: Node) -> Share:
        share = Share(1, node.inode.held)
        for _, record_id in self._store.tree.chunks(node.number, node.inode):
            if (position := self._costs.position(record_id)) is not None:
                self.users[position] += 1
                cost = self._costs.of(position)
                share.stored += cost.data
                self.cost = Cost(*map(add, self.cost, cost))
        self._kinds.add(node, share)
        return share


def _depth(path: bytes) -> int:
    return path.count(b"/") + bool(path)


def _prune(top: Branch, least: float) -> None:
    for branch in top.walk():
        shown = [entry for entry in branch.entries if entry.share.stored >= least]
        branch.entries = sorted(shown, key=lambda entry: -entry.share.stored)


class _Kinds:
    """Files by their extension. Those that have none are told by their first bytes, as far as a budget allows."""

    def __init__(self, store: Store, shares: dict[str, Share]) -> None:
        self._store = store
        self._budget = _KIND_BYTES
        self._shares = shares

    def add(self, node: Node, share: Share) -> None:
        stem, _, extension = node.path.rpartition(b"/")[2].rpartition(b".")
        if stem and len(extension) <= 12 and extension.isalnum() and not extension.isdigit():
            kind = "." + extension.decode().lower()
        else:
            kind = self._by_content(node)
        self._shares[kind if kind in self._shares or len(self._shares) < _MAX_EXTENSIONS else "other"].add(
            share
        )

    def _by_content(self, node: Node) -> str:
        if node.inode.head and self._budget > 0:
            with suppress(StoreError):
                content = self._store.content(node.inode.head)
                self._budget -= len(content) + HEAD_SIZE
                return kind_of(content[:HEAD_SIZE])
        return "other"


def _estimate_context(store: Store, stats: Stats, leaning: Iterable[int]) -> None:
    """Encode a sample alone. A record's chance follows its size, so the plain mean of the gains is unbiased."""
    chance = random.Random(0)
    step = stats.context_size / _SAMPLE_RECORDS
    picks: list[int] = []
    ahead = chance.random() * step
    for record_id in leaning:
        ahead -= store.records.place(record_id).size
        while ahead < 0:
            picks.append(record_id)
            ahead += step
    chance.shuffle(picks)
    gains: dict[int, float] = {}
    weighted: list[float] = []
    budget = _SAMPLE_BYTES
    for record_id in picks:
        if budget <= 0:
            break
        with suppress(StoreError, CodecError):
            if record_id not in gains:
                header = store.records.header(record_id)
                budget -= header.size
                alone = propose(store.content(record_id), policy_of(header.policy_id))[0]
                stored = header.stored + part_of_group(header, store.records.header)
                gains[record_id] = (len(alone.payload) - stored) / header.size
            weighted.append(gains[record_id])
    stats.context_sampled = len(gains)
    gross = round(stats.context_size * sum(weighted) / len(weighted)) if weighted else 0
    stats.context_saved = gross - stats.dictionaries - stats.kept_bases
