"""Where a pack and its sidecar disagree: telling damage from a sidecar that was made for another pack.

Pack numbers recur, in copies of a store and in a store made anew. But damage does not make sound headers.
"""

from contextlib import suppress
from itertools import islice

from ...errors import DamagedError, UnsupportedError
from ...host.backend import Source
from ...host.parity.files import read_healed
from ...host.parity.shape import SECTOR
from ...host.parity.sidecar import Damage
from .packs import Packs


def real_damage(source: Source, packs: Packs, number: int, damage: Damage) -> Damage | None:
    """A `Judge`. `source`, from which `packs` reads, gives the bytes as they are, and gets past bad sectors."""
    healed = dict(damage.healed)

    def would_change(offset: int, length: int) -> bool:
        if not any(
            sector in healed for sector in range(offset // SECTOR, (offset + length - 1) // SECTOR + 1)
        ):
            return False
        mended = read_healed(lambda *where: source.read(number, *where), healed, offset, length)
        return mended != source.read(number, offset, length)

    with suppress(DamagedError, UnsupportedError):
        pack = packs[number]
        agrees_nowhere = len(damage.lost) + len(healed) == -(-damage.size // SECTOR)
        if pack.lane and (would_change(0, pack.start) or (damage.lost and agrees_nowhere)):
            return None
        # Without the pack's header, one record alone implies some salt however damaged it is.
        is_unproven = not pack.lane and pack.salt and len(list(islice(pack.scan(), 2))) < 2
        for found in () if is_unproven else pack.scan():
            offset = found.offset
            if would_change(offset, pack.header_length(found)):
                return None
            if offset // SECTOR in damage.lost:  # so nothing says that the sidecar means this record
                end = offset + found.length
                for sector in range(offset // SECTOR, end // SECTOR + (end >= pack.size)):
                    healed.pop(sector, None)
    return Damage(damage.size, healed, damage.lost.union(damage.healed).difference(healed))
