"""Keeping TO from growing with each copy: which packs to empty, and when an image should replace its commits."""

from collections.abc import Iterable
from contextlib import suppress

from ...errors import DamagedError
from ...host.backend import is_bad_medium
from ...index.rows import STRAY
from ...store.format.appender import Appender
from ...store.store import Store
from .accounts import Accounts
from .sending import Writer

_SPARSE = 1 / 3  # of a pack that must be dead
_WORTHWHILE = 0.05  # of the live bytes that must be won in all
_LEAST_GAIN = 64 << 10
_MANY_SMALL_PACKS = 24
_PACK_COST = 8 << 10  # of its two files, however small
_LEAST_JOURNAL = 64 << 10


def packs_to_empty(live: dict[int, int], sizes: dict[int, int], pack_limit: int) -> set[int]:
    """Among those whose size is given."""
    used = {number: size for number, size in sizes.items() if live.get(number, STRAY) != STRAY}
    sparse = {number for number, size in used.items() if size - live[number] > size * _SPARSE}
    gain = sum(used[number] - live[number] for number in sparse)
    if gain < max(_LEAST_GAIN, sum(map(live.__getitem__, used)) * _WORTHWHILE):
        sparse = set()
    small = sorted((number for number in used if live[number] < pack_limit // 8), key=live.__getitem__)
    return sparse.union(small[: -_MANY_SMALL_PACKS // 4] if len(small) > _MANY_SMALL_PACKS else ())


def empty(held: Store, numbers: set[int], accounts: Accounts, appender: Appender) -> None:
    """What cannot be read stays where it is, for a repair."""
    writer = Writer(appender, lambda found: accounts.move(found, held.records.place(found.header.id)))
    for number in numbers:
        with suppress(DamagedError):
            held.packs[number].heal()
    for record_id, record in held.index.records.items() if numbers else ():
        if record.pack in numbers and not accounts.is_dead(record_id):
            try:
                stored = held.records.read(record_id)
            except DamagedError:
                continue
            except OSError as error:
                if not is_bad_medium(error):
                    raise
                continue
            writer.write(stored)
    writer.flush()


def is_image_due(journals: Iterable[int], image: int) -> bool:
    """Takes sizes. So images cost at most what the commits between them did."""
    return sum(size + _PACK_COST for size in journals) > max(image, _LEAST_JOURNAL)
