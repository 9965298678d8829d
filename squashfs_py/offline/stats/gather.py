"""Where a store's bytes are."""

import random
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from stat import S_ISDIR, S_ISREG

from sqcodecs.choose.chooser import propose
from sqcodecs.encoded import method_name
from sqcodecs.errors import CodecError
from sqcodecs.study.kinds import HEAD_SIZE, kind_of

from ...errors import StoreError
from ...index.rows import STRAY
from ...store import layout
from ...store.format.header import DATA
from ...store.format.policy_ids import DRAFT, policy_of
from ...store.reclaim.plan import pack_use
from ...store.store import Store
from ...store.tree import Node
from ..extract.folder import without_repeated_data
from ..record_set import RecordSet, file_chunks

_SHOWN_SHARE = 1 / 2000  # of the stored bytes; a smaller file or directory counts only in its parent
_SHOWN_DEPTH = 8
_MAX_EXTENSIONS = 1024
_KIND_BYTES = 8 << 20  # decoded to tell kinds
_SAMPLE_RECORDS = 256
_SAMPLE_BYTES = 4 << 20  # encoded again, to estimate what context saved


class Share:
    """`size` leaves out holes. A record that several files use is divided evenly among them in `stored`."""

    __slots__ = ("count", "size", "stored")

    def __init__(self, count: int = 0, size: int = 0, stored: float = 0) -> None:
        self.count = count
        self.size = size
        self.stored = stored

    def add(self, other: "Share") -> None:
        self.count += other.count
        self.size += other.size
        self.stored += other.stored


class Branch:
    """A file or directory, with those of its entries that are large enough to show."""

    __slots__ = ("entries", "is_directory", "path", "share")

    def __init__(self, path: bytes, share: Share, *, is_directory: bool) -> None:
        self.path = path
        self.share = share
        self.is_directory = is_directory
        self.entries: list[Branch] = []

    def walk(self) -> Iterator["Branch"]:
        yield self
        for entry in self.entries:
            yield from entry.walk()


class Stats:
    def __init__(self) -> None:
        self.top = Branch(b"", Share(), is_directory=True)
        self.directories = 0
        self.algorithms: dict[str, Share] = defaultdict(Share)  # of distinct chunks
        self.kinds: dict[str, Share] = defaultdict(Share)
        self.on_disk = 0
        self.data = 0  # the records of living files; with the next five, this makes up `on_disk`
        self.dictionaries = 0
        self.kept_bases = 0  # deleted data that living files lean on
        self.stray = 0
        self.reclaimable = 0
        self.index = 0
        self.drafts = 0  # a part of `data`
        self.duplicate_size = 0
        self.duplicate_saved = 0
        self.context_size = 0
        self.context_saved = 0  # after paying for dictionaries and kept bases
        self.context_sampled = 0
        self.unreadable = 0


def gather_stats(store: Store, advance: Callable[[int], None] = lambda count: None) -> Stats:
    """`advance` hears of records and names as they are counted."""
    stats = Stats()
    leaning = RecordSet(store)
    users = array("I", bytes(4 * len(leaning.all_ids)))
    for _, record_id in file_chunks(store):
        if (position := leaning.position(record_id)) is None:
            stats.unreadable += 1
        else:
            users[position] += 1
    for (record_id, _), count in zip(store.index.records.items(), users, strict=True):
        _count_record(store, stats, record_id, count, leaning)
        advance(1)

    def share_of(node: Node) -> Share:
        stored = 0.0
        for _, record_id in store.tree.chunks(node.number, node.inode):
            if (position := leaning.position(record_id)) is not None:
                stored += store.records.place(record_id).length / users[position]
        return Share(1, node.inode.held, stored)

    _count_files(store, stats, share_of, advance)
    _count_packs(store, stats)
    _estimate_context(store, stats, leaning)
    return stats


def _count_record(store: Store, stats: Stats, record_id: int, users: int, leaning: RecordSet) -> None:
    record = store.records.place(record_id)
    name, is_data, has_context = "(unreadable)", True, False
    try:
        header = store.records.header(record_id)
        is_data, has_context = header.kind == DATA, bool(header.context)
        name = method_name(header.codec, header.filter)
    except (StoreError, CodecError):
        stats.unreadable += 1
    if not is_data:
        stats.dictionaries += record.length
    elif not users:
        stats.kept_bases += record.length
    else:
        stats.data += record.length
        if record.policy_id == DRAFT:
            stats.drafts += record.length
            name = f"draft:{name}"
        stats.algorithms[name].add(Share(1, record.size, record.length))
        stats.duplicate_size += (users - 1) * record.size
        stats.duplicate_saved += (users - 1) * record.length
        if has_context:
            leaning.add(record_id)
            stats.context_size += record.size


def _count_files(
    store: Store, stats: Stats, share_of: Callable[[Node], Share], advance: Callable[[int], None]
) -> None:
    least = max(1, stats.data * _SHOWN_SHARE)
    trail = [stats.top]
    kinds = _Kinds(store, stats.kinds)

    def attach(branch: Branch) -> None:
        trail[-1].share.add(branch.share)
        if branch.share.stored >= least and len(trail) <= _SHOWN_DEPTH:
            trail[-1].entries.append(branch)

    for node in without_repeated_data(store.tree.walk()):
        advance(1)
        while len(trail) > node.path.count(b"/") + 1:
            attach(trail.pop())
        if S_ISDIR(node.inode.mode):
            stats.directories += 1
            if node.path:
                trail.append(Branch(node.path, Share(), is_directory=True))
        elif S_ISREG(node.inode.mode) and node.inode.links:
            share = share_of(node)
            kinds.add(node, share)
            attach(Branch(node.path, share, is_directory=False))
    while len(trail) > 1:
        attach(trail.pop())
    for branch in stats.top.walk():
        branch.entries.sort(key=lambda entry: -entry.share.stored)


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


def _count_packs(store: Store, stats: Stats) -> None:
    for pack in pack_use(store):
        if pack.live == STRAY:
            stats.stray += pack.size
        else:
            stats.reclaimable += pack.dead if pack.live else pack.size
    parts = stats.data + stats.dictionaries + stats.kept_bases + stats.stray + stats.reclaimable
    stats.on_disk = max(parts, layout.size_on_disk(store.path))  # a mount may be changing it
    stats.index = stats.on_disk - parts


def _estimate_context(store: Store, stats: Stats, leaning: RecordSet) -> None:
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
                gains[record_id] = (len(alone.payload) - header.stored) / header.size
            weighted.append(gains[record_id])
    stats.context_sampled = len(gains)
    gross = round(stats.context_size * sum(weighted) / len(weighted)) if weighted else 0
    stats.context_saved = gross - stats.dictionaries - stats.kept_bases
