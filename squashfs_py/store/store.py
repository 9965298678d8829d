"""A store, open for reading."""

import os
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Self

from sqcodecs.encoded import method_name
from sqcodecs.errors import UnknownCodecError

from ..errors import DamagedError, UnsupportedError
from ..host.disk import Folder
from ..host.locks import ReaderLock, wait_for_recent_writes
from ..index.rows import ROOT, Inode
from . import layout
from .cache import ChunkCache
from .decoder import Decoder
from .format.commits import replay
from .format.packs import PACKS, Packs
from .records import Records
from .tree import Tree

DEFAULT_CACHE = 192 << 20


class Store:
    """Shows the store as of its last commit when it was opened, whatever a writer does afterwards.

    Threads may share it: `lock` covers `index`, `records` and `tree`, and the methods here take it themselves.
    Half of `cache_limit` is for decoded chunks and a quarter for the index; the rest is a writer's.
    """

    def __init__(self, path: str, cache_limit: int = DEFAULT_CACHE) -> None:
        self._folder: Folder | None = None
        self._given_path = path
        self.cache_limit = cache_limit
        self.lock = threading.RLock()
        with ExitStack() as self._resources, _naming(path):
            self._claim()
            self.folder = self._folder = Folder(path)
            self._resources.callback(self.folder.close)
            self.packs = Packs(self.folder)
            self._resources.callback(self.packs.close)
            self.index = layout.open_index(path, cache_limit // 4)
            self._resources.callback(self.index.database.close)
            self.state, self.position = replay(self.packs, self.index)
            cache = ChunkCache(cache_limit // 2)
            self.records = Records(self.index, self.packs, cache, self.state.next_record)
            self.tree = Tree(self.index, self.records, self.state.next_inode)
            self.decoder = Decoder(self.records.read, cache)
            self.tree.inode(ROOT)
            self._prepare()
            opened = self._resources.pop_all()
        self._resources = opened

    @property
    def path(self) -> str:
        """Where the store is now."""
        return self._folder.path if self._folder else self._given_path

    def content(self, record_id: int) -> bytes:
        with self.lock:
            source = self.decoder.fetch(record_id)
        return self.decoder.finish(source)

    def extents(self, number: int, inode: Inode) -> Iterator[tuple[int, bytes]]:
        """A file's data as offsets and contents, in order, a chunk at a time. The rest of its size is holes."""
        with self.lock:
            chunks = self.tree.checked_chunks(number, inode)
        for position, record_id in chunks:
            yield position << inode.chunk_shift, self.content(record_id)

    def blob_info(self, number: int) -> tuple[str, int]:
        """A file's algorithm (the one under most of its bytes) and the bytes that its records take."""
        shares: Counter[tuple[int, int]] = Counter()
        stored = 0
        with self.lock:
            inode = self.tree.inode(number)
            ids = dict.fromkeys(found for _, found in self.tree.chunks(number, inode))
        for record_id in ids:
            with self.lock:  # for one header at a time: a huge file has many
                if not self.records.get(record_id) and self.index.inodes.get(number) != inode:
                    continue  # overwritten meanwhile
                header = self.records.header(record_id)
                stored += self.records.place(record_id).length
            shares[header.codec, header.filter] += header.size
        try:
            return method_name(*max(shares, key=shares.__getitem__, default=(0, 0))), stored
        except UnknownCodecError as error:
            raise UnsupportedError(str(error)) from None

    def close(self) -> None:
        self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _claim(self) -> None:
        """Take the locks, before anything is read."""
        layout.require_store(self.path)
        wait_for_recent_writes(self.path)
        readers = ReaderLock(os.path.join(self.path, PACKS))
        self._resources.callback(readers.close)
        readers.share()

    def _prepare(self) -> None:
        """The last step of opening."""


@contextmanager
def _naming(path: str) -> Iterator[None]:
    try:
        yield
    except DamagedError as error:
        raise DamagedError(f"{path}: {error}; run `sqstore repair {path}`") from None
    except UnsupportedError as error:
        raise UnsupportedError(f"{path}: {error}") from None
