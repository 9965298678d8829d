"""What `sqstore stats` finds."""

from collections import Counter, defaultdict
from collections.abc import Iterator


class Share:
    """`size` leaves out holes. For files, `stored` is their part of the data, as `Costs` divides it."""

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
    """Of a whole store, or of a part: some paths, or a snapshot. A part has its share of the records and the index."""

    def __init__(self, *, is_whole: bool) -> None:
        self.is_whole = is_whole
        self.paths: list[Branch] = []  # those that were asked for, each with its share of `on_disk`
        self.top = Branch(b"", Share(), is_directory=True)
        self.directories = 0
        self.algorithms: dict[str, Share] = defaultdict(Share)  # of distinct chunks
        self.kinds: dict[str, Share] = defaultdict(Share)
        self.on_disk = 0
        self.data = 0  # the records of living files; with the next seven, this makes up `on_disk`
        self.dictionaries = 0
        self.kept_bases = 0  # deleted data that living files lean on
        self.snapshots = 0  # records that only they need
        self.stray = 0
        self.reclaimable = 0
        self.parity = 0
        self.index = 0
        self.drafts = 0  # a part of `data`
        self.by_policy: Counter[int] = Counter()  # stored bytes that are neither of the next two
        self.dense = 0  # in records that did not shrink
        self.tiny = 0  # in records too small to shrink
        self.duplicate_size = 0
        self.duplicate_saved = 0
        self.context_size = 0
        self.context_saved = 0  # after paying for dictionaries and kept bases
        self.context_sampled = 0
        self.unreadable = 0
