"""Replies that are made ahead of their requests, in batches, for `_prepared.c` to send.

Between two round trips the processor's caches go cold, so Python takes far longer over one request than over one
item of a batch. A batch grows only as the earlier ones are used. Without the C module, the handlers do everything.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from time import perf_counter

from sqcodecs import native

from ..store.writable import WritableStore
from ..vfs.owner import AS_STORED
from ..vfs.snapshot_folder import FOLDER
from . import lingering
from . import protocol as p
from .handlers.connection import Connection
from .handlers.entries import PACKING
from .handlers.files import OPENED_READER
from .page_cache import MAX_FILLED

_READDIRPLUS = p.OPCODES["READDIRPLUS"]
_ROWS_FOR_A_FOLDER, _MOST_ROWS = 256, 1024
_MOST_KEPT_ROWS = 8 * _MOST_ROWS
_NEAR = 64  # in inode numbers
_FEWEST_FILES, _MOST_FILES = 2, 128
_MOST_KEPT_BYTES = 1 << 20
_BATCH_SECONDS = 0.002  # other callers wait meanwhile

_native = native.load("prepared", __package__)


class Prepared:
    """For the one thread that receives requests.

    A reply is sent only if no transaction has run since it was made, and no helper is at work. The latter
    also lets C count holds and handles without their locks.
    """

    def __init__(self, connection: Connection, counts: list[int]) -> None:
        vfs, pages = connection.vfs, connection.pages
        # C works on these very objects.
        self.counts = counts
        self.folders: dict[int, bytes] = {}
        self.contents = pages.prepared
        self.holds = vfs.holds
        self.handles, self.writing_around, self.filled = pages.handles, pages.writing_around, pages.filled
        # Under `ro` files are read without an OPEN, so none is known to be closed, and C must fill none.
        self.opened = OPENED_READER if vfs.writable else None
        self.editor = vfs.store.editor if isinstance(vfs.store, WritableStore) else None

        self._vfs = vfs
        self._is_busy = connection.helpers.is_busy
        self._edits = 0  # the editor's count when they were made
        self._listings_before = self._kept_rows = 0
        self._last_folder = 0
        self._last_file = self._files_kept = 0
        self._credit = 0.0  # the files that the next batch may hold
        # For a request that a handler got.
        self.follow_ups: dict[int, Callable[[int], None]] = {}
        if _native:
            self.follow_ups = {
                _READDIRPLUS: self._after_listing,
                p.OPCODES["OPEN" if vfs.writable else "READ"]: self._after_file,
                p.OPCODES["FORGET"]: self._after_forgetting,
                p.OPCODES["BATCH_FORGET"]: self._after_forgetting,
            }

    def receiver(self, device: int, buffer: memoryview) -> Callable[[bytes | None, bool], int]:
        """Sends any reply to the last request, lingers if told to, and gives the length of the next for a handler."""
        if _native:
            answer = _native.receiver(self, device, buffer, FOLDER, lingering.WINDOW, lingering.MOST_SKIPPED)
            is_busy = self._is_busy
            return lambda reply, lingers: answer(reply, lingers, None if is_busy() else self._edits)
        linger, buffers = lingering.Lingering(device).linger, [buffer]

        def receive(reply: bytes | None, lingers: bool) -> int:
            if reply is not None:
                header = p.OUT_HEADER.pack(16 + len(reply), 0, p.IN_HEADER.unpack_from(buffer)[2])
                with suppress(OSError):  # the caller, or the mount, is gone
                    os.writev(device, (header, reply))
            if lingers:
                linger()
            return os.readv(device, buffers)

        return receive

    def end(self) -> None:
        self.follow_ups.clear()
        for each in self.folders, self.contents, self.filled:
            each.clear()

    def _is_quiet(self) -> bool:
        """Whether nothing has changed since this was last asked. Amid changes, a batch would be in vain."""
        edits, self._edits = self._edits, self.editor.edits if self.editor else 0
        if edits != self._edits:
            self.folders.clear()
            self.contents.clear()
            self._credit = self._files_kept = self._last_folder = 0
        return edits == self._edits and not self._is_busy()

    def _after_forgetting(self, node: int) -> None:
        """`Listings` no longer knows that such a folder may be read."""
        self.folders.clear()

    def _after_listing(self, node: int) -> None:
        assert _native
        # A folder takes two requests, so this is about twice the folders that were listed since the last batch.
        most = 1 + self.counts[_READDIRPLUS] - self._listings_before
        self._listings_before = self.counts[_READDIRPLUS]
        if not self._is_quiet() or node >= FOLDER or node in self.folders or node == self._last_folder:
            return
        self._last_folder = node  # if it cannot be prepared, its further requests do not try again
        if self._kept_rows > _MOST_KEPT_ROWS:
            self.folders.clear()
            self._kept_rows = 0
        vfs, rows = self._vfs, min(most * _ROWS_FOR_A_FOLDER, _MOST_ROWS)
        with suppress(Exception):  # for a handler to meet and report; from here, it would end the mount
            folders, names, numbers, inodes = vfs.view(vfs.listings.whole, vfs.store.tree, node, most, rows)
            if vfs.owner != AS_STORED:
                folders = {number: vfs.owner.shown(inode) for number, inode in folders.items()}
                inodes = list(map(vfs.owner.shown, inodes))
            self.folders.update(_native.pack_folders(folders, names, numbers, inodes, PACKING))
            self._kept_rows += len(folders) + len(names)

    def _after_file(self, node: int) -> None:
        if abs(node - self._last_file) > _NEAR and not self._files_kept:
            self._last_file, self._credit = node, 0  # a reader that jumps about pays next to nothing
            return
        if not self._is_quiet() or node >= FOLDER:
            return
        contents, filled, handles = self.contents, self.filled, self.handles
        credit = self._credit + 2 * max(0, self._files_kept - len(contents))
        credit = credit + 0.5 if 0 < abs(node - self._last_file) <= _NEAR else credit / 2
        self._credit, self._last_file, self._files_kept = min(credit, 2 * _MOST_FILES), node, len(contents)
        if credit < _FEWEST_FILES:
            return
        kept = sum(map(len, contents.values()))
        if kept > _MOST_KEPT_BYTES // 2 or len(contents) > 2 * _MOST_FILES:
            contents.clear()
            kept = 0
        until = perf_counter() + _BATCH_SECONDS
        most = min(int(credit), _MOST_FILES)
        with suppress(Exception):  # as above
            for number, content in self._vfs.reading.small_files(
                node + 1,
                most,
                MAX_FILLED,
                lambda number: number in filled or number in handles or number in contents,
            ):
                contents[number], self._last_file = content, number
                self._credit -= 1
                if (kept := kept + len(content)) > _MOST_KEPT_BYTES or perf_counter() > until:
                    break
        self._files_kept = len(contents)
