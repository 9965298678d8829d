"""index.db under parity. Its sidecar goes before each write, so one that is there was made from these very bytes."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress

from ..host.objects import InMemory, Ranges, StoreFiles
from ..host.parity.files import SUFFIX, read_healed, sidecar_of
from ..host.parity.findings import Findings
from ..host.parity.shape import MAX_SIZE, Shape
from ..host.parity.sidecar import Damage, parity_of

INDEX = "index.db"

# Closing any descriptor of the file drops all of this process's SQLite locks on it. So none closes during a write.
_direct_access = threading.RLock()


def _after_fork() -> None:
    global _direct_access
    _direct_access = threading.RLock()


os.register_at_fork(after_in_child=_after_fork)


class IndexParity:
    def __init__(self, files: StoreFiles, findings: Findings) -> None:
        self._files = files
        self._findings = findings

    def examine(self) -> Damage | None:
        """None if it has no sidecar of its own."""
        with _direct_access, sidecar_of(self._files, INDEX) as sidecar:
            if sidecar is None:
                return None
            with self._opened() as index:
                damage = sidecar.damage(index.read)
                if 0 in damage.healed and _was_rewritten(index, damage.healed[0]):
                    return None
        with sidecar_of(self._files, INDEX) as still:  # or else a writer has begun meanwhile
            return damage if still and still.header == sidecar.header else None

    def healed(self) -> bytes | None:
        """All of the file, if it is damaged and all of that can be healed."""
        if found := self._healable():
            self._findings.note(INDEX, len(found[0].healed))
        return found and found[1]

    def heal_on_disk(self, is_wanted: Callable[[bytes], bool]) -> int:
        """Returns how many sectors. `is_wanted` is shown the outcome first. Call under the writer's lock."""
        with _direct_access:
            found = self._healable()
            if not found or not is_wanted(found[1]):
                return 0
            self._files.overwrite(INDEX, found[0].pieces)
        self._findings.note_mended(INDEX, len(found[0].healed))
        return len(found[0].healed)

    def alone(self) -> AbstractContextManager[object]:
        """Inside this, no other thread writes the file or its sidecar."""
        return _direct_access

    def discard(self) -> bool:
        return self._files.remove(INDEX + SUFFIX)

    def percent(self) -> int:
        with sidecar_of(self._files, INDEX) as sidecar:
            return sidecar.shape.percent if sidecar else 0

    def unprotected_bytes(self) -> int:
        if self.percent():
            return 0
        with _direct_access, self._opened() as index:
            return index.size

    def protect(self, percent: int, require_room: Callable[[int], None]) -> None:
        """Call under the writer's lock."""
        with _direct_access, self._opened() as index:
            # With a journal, it is yet to be rolled back.
            if not 0 < index.size <= MAX_SIZE or self._files.has(f"{INDEX}-journal"):
                return
            require_room(Shape.of(index.size, percent).sidecar_size)
            self._files.replace(INDEX + SUFFIX, parity_of(index.read, index.size, percent))
        self._files.sync_folder("")

    def _healable(self) -> tuple[Damage, bytes] | None:
        damage = self.examine()
        if not damage or damage.lost or not damage.healed:
            return None
        with _direct_access, self._opened() as index:
            return damage, read_healed(index.read, damage.healed, 0, damage.size)

    @contextmanager
    def _opened(self) -> Iterator[Ranges]:
        with ExitStack() as stack:
            index: Ranges = InMemory(b"")
            with suppress(FileNotFoundError):
                index = stack.enter_context(self._files.open(INDEX))
            yield index


def _was_rewritten(index: Ranges, healed: bytes) -> bool:
    """By something that left the sidecar. SQLite counts its writes in two places, which damage does not keep equal."""
    try:
        found = index.read(0, 96)
    except OSError:
        return False
    return found[24:28] == found[92:96] != healed[24:28] and found[68:92] == healed[68:92]
