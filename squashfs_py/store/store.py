"""A store, open for reading."""

import os
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Self

from sqcodecs.encoded import method_name
from sqcodecs.errors import UnknownCodecError

from ..crypto.cipher import MasterKey
from ..crypto.keyring import Keyring
from ..crypto.password import Password
from ..errors import DamagedError, LostRecordError, UnsupportedError
from ..host.backend import AroundBadSectors, Backend, is_bad_medium
from ..host.disk import Disk, Folder
from ..host.locks import ReaderLock, noted_commit, wait_for_recent_writes
from ..host.objects import LocalFiles, StoreFiles
from ..host.pack_folder import PACKS, PackFolder
from ..host.parity.findings import Findings, log_as_warning
from ..host.parity.percent import MAX_PERCENT
from ..host.urls import as_place
from ..index.features import PARITY
from ..index.rows import ROOT, Inode
from . import identity, layout
from .format.header import Header
from .format.packs import Packs
from .format.replay import Replayed, replay
from .identity import Identity
from .key_files import KeyFiles, unlocked
from .media import is_volume, way_to_mend
from .parity import Parity
from .past.catalog import Catalog, Snapshot
from .past.versions import Past
from .past.view import index_at
from .records import Records
from .tree import Tree
from .wrapped import method_of, part_of_group, with_pieces

if TYPE_CHECKING:
    from .remote.volume import Volume

DEFAULT_CACHE = 192 << 20


class Store:
    """Shows the store as of its last commit when it was opened, whatever a writer does afterwards.

    Threads may share it: they look at `index`, `tree` and `records` through `view`, which runs a function under
    the store's lock. Half of `cache_limit` is for decoded chunks and a quarter for the index; the rest is a writer's,
    or holds what is fetched. `path` is a folder, an image or a URL.
    A store that is opened for `checking` reads around bad sectors, and leaves its `flaw` to the caller.
    `at` names a snapshot, to show in place of the live tree. Without a `password`, the environment's counts.
    """

    _may_be_volume = True
    _packs_mutex: AbstractContextManager[object] = nullcontext()

    def __init__(
        self,
        path: str,
        cache_limit: int = DEFAULT_CACHE,
        *,
        disk: Disk | None = None,
        checking: bool = False,
        at: str | None = None,
        password: Password | None = None,
    ) -> None:
        self._folder: Folder | None = None
        self._given_path = path = as_place(path)
        self.volume: Volume | None = None  # unless it is a store's own folder
        self.cache_limit = cache_limit
        self.disk = disk or Disk()
        self.key: MasterKey | None = None  # if it is encrypted
        with ExitStack() as self._resources, _naming(path):
            findings = Findings(path, None if checking else log_as_warning, way_to_mend(path))
            reach = self._reach_volume if self._may_be_volume and is_volume(path) else self._reach_folder
            files, self.backend, synced = reach(password or Password(), findings)
            self._has_note = bool(synced)
            self.parity = Parity(files, self.backend, findings, self.key)
            source = self.parity.source
            self.packs = Packs(AroundBadSectors(source) if checking else source, self.key)
            open_index = self.volume.open_index if self.volume else partial(layout.open_index, path)
            self.index = open_index(cache_limit // 4, self.key, self.parity.index)
            self._resources.callback(self.index.database.close)
            self.lock = self.index.lock
            self.view = self.lock.run
            self.state, self.position, self.flaw = self._replay(synced, checking)
            if self.state.sequence < synced and not checking:
                raise DamagedError(self.flaw)
            self.records = Records(self.index, self.packs, self.state.next_record)
            self.tree = Tree(self.index, self.records, self.state.next_inode)
            self.decoder = self.records.decoder(cache_limit // 2)
            self.content = self.decoder.content
            self.snapshots = Catalog(self.index)
            self.past = Past(self.index)
            self.snapshot: Snapshot | None = None  # the one that it shows
            self._live = self.index
            if at is not None:
                self._show(self.snapshots.get(at))
            self.tree.inode(ROOT)
            self._prepare()
            opened = self._resources.pop_all()
        self._resources = opened

    @property
    def path(self) -> str:
        """Where the store is now."""
        return self._folder.path if self._folder else self._given_path

    def stored_size(self, ending: str = "") -> int:
        """Of all its files, or of those whose names end like that."""
        return self.volume.size(ending) if self.volume else layout.size_on_disk(self.path, ending)

    def identity(self, *, checking: bool = False) -> Identity:
        mark = self.index.checksum + b"%d %d" % self.position
        return Identity(self.parity.files, self.key, self.state, mark, checking=checking)

    def keyring(self) -> Keyring | None:
        """As it is now: passwords may change while a folder is open."""
        if self.volume:
            return self.volume.keyring
        return KeyFiles(self.path, self.disk).read() if self.key else None

    @property
    def parity_percent(self) -> int | None:
        """None if it has never had any."""
        percent = self.view(self.index.features.get, PARITY)
        return percent and min(percent, MAX_PERCENT)

    @property
    def is_fully_protected(self) -> bool:
        """Whether the last writer, as of opening, vouches that it left every pack with parity."""
        state = self.state
        is_closed = state.closed and 0 < state.sequence == self.index.saved_state.sequence
        return bool(is_closed and not self._has_note)

    def at(self, snapshot: Snapshot) -> "Store":
        """A view for reading, which shares this store's lock, packs and caches, and lasts as long as it is open."""
        view = Store.__new__(Store)
        vars(view).update(vars(self), _resources=ExitStack())
        view._show(snapshot)
        return view

    def unless_in_snapshot(self, number: int, position: int, record_id: int) -> int:
        """The record of a live chunk, or 0 if a snapshot would keep it once the chunk is replaced."""

        def is_kept() -> bool:
            # If any has a chunk that still lives, this one does.
            if not (last := self.past.last_to_see(number, self.snapshots)):
                return False
            tree = self.at(*self.snapshots.between(last - 1, last)).tree
            inode = tree.find(number)
            return inode is not None and tree.chunk(number, inode, position) == record_id

        return 0 if record_id and self.view(is_kept) else record_id

    def has_feature(self, feature: bytes) -> bool:
        return self.view(self.index.features.get, feature) is not None

    def extents(self, number: int, inode: Inode) -> Iterator[tuple[int, bytes]]:
        """A file's data as offsets and contents, in order, a chunk at a time. The rest of its size is holes."""
        for position, record_id in self.view(self.tree.checked_chunks, number, inode):
            yield position << inode.chunk_shift, self.content(record_id)

    def blob_info(self, number: int, check: Callable[[], None] = lambda: None) -> tuple[str, int]:
        """A file's algorithm (the one under most of its bytes) and the bytes that its records take.

        `check` is called between reads, and may raise to stop.
        """
        shares: Counter[str] = Counter()
        stored = 0
        seen: set[int] = set()
        inode = self.view(self.tree.inode, number)

        @lru_cache(64)
        def header_of(record_id: int) -> Header:
            check()
            return self.records.header(record_id)

        for record_id in dict.fromkeys(found for _, found in self.tree.chunks(number, inode)):
            try:
                header = header_of(record_id)
                for each in with_pieces(header, header_of, seen):
                    stored += self.view(self.records.place, each.id).length + part_of_group(each, header_of)
                shares[method_of(header, header_of)] += header.size
            except LostRecordError:
                if self.view(self.tree.find, number) == inode:  # or else it was overwritten meanwhile
                    raise
            except UnknownCodecError as error:
                raise UnsupportedError(str(error)) from None
        return max(shares, key=shares.__getitem__, default=method_name(0, 0)), stored

    @contextmanager
    def paused(self) -> Iterator[None]:
        """For a fork: a child must not inherit a lock that closing needs, nor one that SQLite has noted."""
        with self.index.database.mutex, self._packs_mutex, self.lock.mutex:
            yield

    def close(self) -> None:
        self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _show(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        self.index = index_at(self._live, self.snapshots, snapshot.number)
        self.tree = Tree(self.index, self.records, snapshot.number)

    def _replay(self, synced: int, checking: bool) -> Replayed:
        """A mix of two copies may well look sound. If it does not, that is still the thing to say."""
        is_mixed = False
        with suppress(OSError):  # a bad sector there must not lock the store
            is_mixed = identity.is_mixed(self.parity.files, self.key, self.index.saved_state)
        try:
            replayed = replay(self.packs, self.index, synced)
        except DamagedError:
            if not is_mixed:
                raise
        else:
            if checking or not is_mixed:
                return replayed._replace(flaw=identity.MIXED) if is_mixed else replayed
        raise DamagedError(identity.MIXED)

    def _reach_folder(self, password: Password, findings: Findings) -> tuple[StoreFiles, Backend, int]:
        synced = self._claim(password)
        self.folder = self._folder = Folder(self.path)
        self._resources.callback(self.folder.close)
        packs = PackFolder(self.folder, self.disk)
        self._resources.callback(packs.close)
        self._packs_mutex = packs.mutex
        return LocalFiles(self.folder, self.disk), packs, synced

    def _reach_volume(self, password: Password, findings: Findings) -> tuple[StoreFiles, Backend, int]:
        from .remote.volume import Volume

        self.volume = Volume(self.path, self.disk, self.cache_limit // 4, findings)
        self._resources.callback(self.volume.close)
        self.key = unlocked(self.volume.keyring, password, self.path)
        return self.volume.files, self.volume.packs, 0

    def _claim(self, password: Password) -> int:
        """Get the key and the locks, before all else. Returns the newest commit that is known to have been synced."""
        layout.require_store(self.path)
        self.key = KeyFiles(self.path, self.disk).unlock(password)
        wait_for_recent_writes(self.path)
        readers = ReaderLock(os.path.join(self.path, PACKS))
        self._resources.callback(readers.close)
        readers.share()
        return noted_commit(self.path)

    def _prepare(self) -> None:
        """The last step of opening."""


@contextmanager
def _naming(path: str) -> Iterator[None]:
    try:
        yield
    except DamagedError as error:
        raise DamagedError(f"{path}: {error}; {way_to_mend(path)}") from None
    except UnsupportedError as error:
        raise UnsupportedError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None
    except OSError as error:
        if not is_bad_medium(error):
            raise
        cause = f"{error.strerror}; if that lasts, check the disk and {way_to_mend(path)}"
        raise OSError(error.errno, cause, error.filename or path) from None
