"""After a crash, what is about to be removed may be the only sound copy of data that has since been damaged."""

from collections.abc import Callable
from contextlib import suppress

from ...errors import DamagedError, LostRecordError, UnsupportedError
from ...host.backend import AroundBadSectors, is_bad_medium
from ..decoder import Decoder
from ..format.header import DATA
from ..format.packs import Packs
from ..transaction import Transaction
from ..writable import WritableStore

_CACHE = 16 << 20


def without_last_copies(store: WritableStore, dead: list[int], advance: Callable[[int], None]) -> list[int]:
    """Sets aside, for a repair, the packs from before the crash that hold the content of a damaged record."""
    decoder = store.records.decoder(_CACHE)
    kept = set()
    for number in sorted(store.crash.packs.intersection(dead)):
        store.hints.refresh()
        if _holds_a_last_copy(store, number, decoder, advance):
            store.change(Transaction.set_aside, number)
            kept.add(number)
        store.crash.packs.remove(number)
    return [number for number in dead if number not in kept]


def _holds_a_last_copy(
    store: WritableStore, number: int, decoder: Decoder, advance: Callable[[int], None]
) -> bool:
    with suppress(DamagedError):
        for found in Packs(AroundBadSectors(store.parity.source), store.key)[number].scan():
            for record_id in store.hints.equals(found.header.digest) if found.header.kind == DATA else ():
                if record_id < store.crash.next_record and _is_damaged(store, record_id, decoder):
                    return True
            advance(0)
    return False


def _is_damaged(store: WritableStore, record_id: int, decoder: Decoder) -> bool:
    try:
        decoder.content(record_id)
    except LostRecordError:
        return store.view(store.records.get, record_id) is not None
    except DamagedError:
        return True
    except UnsupportedError:
        pass
    except OSError as error:
        if not is_bad_medium(error):
            raise
        return True
    return False
