"""All of a store's parity: what reads heal from, and how a writer makes and removes it."""

import threading
from collections.abc import Callable, Iterable

from ..crypto.cipher import MasterKey
from ..host.backend import AroundBadSectors, Backend, pack_name
from ..host.objects import UNFINISHED, StoreFiles
from ..host.pack_folder import PACKS
from ..host.parity.files import SUFFIX, sidecar_of
from ..host.parity.findings import Findings
from ..host.parity.healing import Healing, pack_object
from ..host.parity.shape import MAX_SIZE, Shape
from ..host.parity.sidecar import Damage, parity_of
from ..index.protected import INDEX, IndexParity
from .format.packs import Packs
from .format.vouching import real_damage

RequireRoom = Callable[[int], None]  # raises unless the disk can spare that many bytes


def _any_room(size: int) -> None:
    pass


class Parity:
    """Reading heals from any sidecar that is there: the row that gives the percent may be what is damaged."""

    def __init__(
        self, files: StoreFiles, backend: Backend, findings: Findings, key: MasterKey | None
    ) -> None:
        """The `key` serves only to tell a pack's own sidecar from another's."""
        self._key = key
        self.findings = findings
        self.files = files
        self.source = Healing(backend, self.files, self._judge, findings)
        self.index = IndexParity(self.files, findings)
        self.mutex = threading.RLock()  # so that no sidecar is written for a pack that has just gone
        self.beyond_healing: set[int] = set()  # packs that `heal_on_disk` had to leave
        self._backend = backend
        self._owes_sync = False
        self._shapes: dict[int, Shape | None] = {}  # a writer's memory of `shape`

    def shape(self, number: int) -> Shape | None:
        """Of a pack's sidecar."""
        with sidecar_of(self.files, pack_object(number)) as sidecar:
            return sidecar.shape if sidecar else None

    def has_sidecar(self, name: str) -> bool:
        return self.files.has(name + SUFFIX)

    def is_damaged(self, name: str) -> bool:
        """Whether that file has a sidecar that is not whole. A writer may be replacing it meanwhile."""
        for _ in range(2):
            with sidecar_of(self.files, name) as sidecar:
                if sidecar:
                    return not sidecar.is_sound()
            if not self.has_sidecar(name):
                return False
        return True

    def sidecars(self) -> set[int]:
        """The numbers of the packs that have one, or a part of one."""
        names = (name.removesuffix(UNFINISHED) for name in self.files.names(PACKS))
        stems = {name.partition(".")[0]: name for name in names if name.endswith(SUFFIX)}
        return {
            int(stem)
            for stem, name in stems.items()
            if stem.isascii() and stem.isdigit() and name == pack_name(int(stem)) + SUFFIX
        }

    # The rest is for whoever holds the writer's lock. Names are durable after `sync`.

    def covers(self, number: int, size: int, percent: int) -> bool:
        with self.mutex:
            if number not in self._shapes:
                self._shapes[number] = self.shape(number)
            shape = self._shapes[number]
        return not 0 < size <= MAX_SIZE or (
            shape is not None and shape.size >= size and shape.percent == percent
        )

    def protect(self, number: int, size: int, percent: int, require_room: RequireRoom = _any_room) -> None:
        """Give parity to a pack's first `size` bytes, which must be synced. It must not take damage for data."""
        with self.mutex:
            old = self.shape(number)
            if not old and not 0 < size <= MAX_SIZE:
                return
            require_room(Shape.of(max(1, min(size, MAX_SIZE)), percent).sidecar_size)
            if old and (damage := self.heal_on_disk(number)):
                if damage.lost and damage.size >= size:
                    self._shapes[number] = old._replace(percent=percent)
                    return  # a repair needs it as it is
                size = max(size, damage.size)
            if 0 < size <= MAX_SIZE:
                parts = parity_of(lambda *where: self.source.read(number, *where), size, percent)
                self._shapes.pop(number, None)
                self._owes_sync = True
                self.files.replace(pack_object(number) + SUFFIX, parts)

    def heal_on_disk(self, number: int) -> Damage | None:
        """Returns what it found. A pack that cannot all be healed is left as it is, for a rescue by other means."""
        with self.mutex:
            damage = self.source.examine(number)
            if damage and damage.healed and not damage.lost:
                self.files.overwrite(pack_object(number), damage.pieces)
                self.source.forget(number)
                self.findings.note_mended(pack_object(number), len(damage.healed))
            elif damage and damage.lost:
                self.beyond_healing.add(number)
                self.source.heal(number)
            return damage

    def discard(self, number: int) -> None:
        with self.mutex:
            self._shapes.pop(number, None)
            self.beyond_healing.discard(number)
            self._owes_sync |= self.files.remove(pack_object(number) + SUFFIX)
            self.source.forget(number)

    def discard_for_good(self, numbers: Iterable[int]) -> None:
        """Durable on return."""
        for number in numbers:
            self.discard(number)
        self.sync()

    def sweep(self, is_needed: Callable[[int], bool]) -> None:
        """Remove what a crash left: unfinished sidecars, and those of packs that are gone and not missed."""
        with self.mutex:
            self.files.remove(INDEX + SUFFIX + UNFINISHED)
            if sidecars := self.sidecars():
                names, packs = set(self.files.names(PACKS)), set(self._backend.numbers())
                for number in sidecars:
                    if (name := pack_name(number) + SUFFIX + UNFINISHED) in names:
                        self.files.remove(f"{PACKS}/{name}")
                    if number not in packs and not is_needed(number):
                        self.discard(number)

    def inherit(self) -> None:
        """From a writer that was cut off, and may not have synced its sidecars' names."""
        self._owes_sync = True

    def sync_pack(self, number: int) -> None:
        """For one that a crash left, whose end may be in the kernel's cache alone."""
        self._backend.sync(number)

    def sync(self) -> None:
        with self.mutex:
            if self._owes_sync:
                self.files.sync_folder(PACKS)
                self._owes_sync = False

    def _judge(self, number: int, damage: Damage) -> Damage | None:
        source = AroundBadSectors(self._backend)
        return real_damage(source, Packs(source, self._key), number, damage)
