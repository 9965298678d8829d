"""What makes a tiny store go to its disk as often as a huge one, and shows whether it does so under its lock."""

import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

from squashfs_py.host.pack_folder import PackFolder
from squashfs_py.index import schemas, tables
from squashfs_py.index.lock import StoreLock
from squashfs_py.index.sorted_map import RunCache
from squashfs_py.store import ledger, records, transaction
from squashfs_py.store.cache import ChunkCache
from squashfs_py.store.format import content
from squashfs_py.store.past import keeper
from tools.powercut.verify import small_reserve

_RUN_ROWS = 4
STEP = 12  # references that a transaction drops


@contextmanager
def cramped() -> Iterator[None]:
    """Short runs and steps, small packs, caches of one entry, and one idle descriptor."""
    use = PackFolder._use

    def use_sparingly(folder: PackFolder, number: int, open_file: Callable[[int], int]) -> object:
        with folder.mutex:
            if number not in folder._files:
                folder._close_idle(len(folder._files))
        return use(folder, number, open_file)

    with (
        small_reserve(),
        patch.object(schemas, "RUN_ROWS", _RUN_ROWS),
        patch.object(tables, "RUN_ROWS", _RUN_ROWS),
        patch.object(ledger, "STEP", STEP),
        patch.object(transaction, "STEP", STEP),
        patch.object(keeper, "STEP", STEP),
        patch.object(tables, "RunCache", lambda limit: RunCache(0)),
        patch.object(records, "ChunkCache", lambda limit: ChunkCache(0)),
        patch.object(PackFolder, "_use", use_sparingly),
    ):
        yield


class LockWatch(ExitStack):
    """Inside it, `offences` gathers what was done under a store's lock. An exception could be swallowed."""

    def __init__(self) -> None:
        super().__init__()
        self.offences: list[str] = []
        self._locks: list[StoreLock] = []

    def __enter__(self) -> "LockWatch":
        self.enter_context(patch.object(tables, "StoreLock", self._new_lock))
        self._follow(content, "digest_of", "decoding")  # the last step for every record
        self._follow(schemas.Schema, "unpack_rows", "decoding a run")
        return self

    def note(self, call: str) -> None:
        if any(lock.is_held() for lock in self._locks):
            callers = " > ".join(frame.name for frame in traceback.extract_stack(limit=12))
            self.offences.append(f"{call} under the store's lock: {callers}")

    def _new_lock(self) -> StoreLock:
        self._locks.append(lock := StoreLock())
        return lock

    def _follow(self, owner: object, name: str, call: str) -> None:
        original = getattr(owner, name)

        def followed(*arguments: Any) -> Any:
            self.note(call)
            return original(*arguments)

        self.enter_context(patch.object(owner, name, followed))
