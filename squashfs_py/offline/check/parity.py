"""Checking each file against its parity, and the parity itself."""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress

from sqcodecs.console import format_size

from ...errors import DamagedError
from ...host.parity.files import SUFFIX
from ...host.parity.healing import pack_object
from ...host.parity.shape import MAX_SIZE
from ...host.parity.sidecar import Damage
from ...index.protected import INDEX
from ...index.rows import STRAY
from ...store.protection import packs_due, unprotected_bytes
from ...store.remote.bundles import examine
from ...store.store import Store
from .report import CheckReport


def check_parity(
    store: Store,
    report: CheckReport,
    progress: Callable[[str, int], AbstractContextManager[Callable[[int], None]]],
    *,
    index_reads: bool,
) -> None:
    """Call before the records are read, which then come healed."""
    parity, sidecars = store.parity, store.parity.sidecars()
    if parity.has_sidecar(INDEX):
        # A writer may be replacing it just now.
        _note(store, report, INDEX, parity.index.examine() or parity.index.examine())
    if store.volume:
        for name in filter(parity.has_sidecar, store.volume.index_files):
            _note(store, report, name, examine(store.volume.files, name))
    if not index_reads or not (sidecars or store.parity_percent):
        return
    report.parity_percent, image_pack = store.parity_percent or 0, store.index.saved_state.image_pack
    listed = dict(store.index.packs.items())
    strays = {number for number, live in listed.items() if live == STRAY}
    # Nothing is read from those that are only kept, and a repair leaves their damage as it is.
    only_kept = {number for number in strays if number < image_pack}
    if only_kept:
        only_kept -= {record.pack for _, record in store.index.records.items()}
    missing = {
        number for number in sidecars if number in listed or image_pack <= number < store.state.next_pack
    }
    missing -= {*store.packs.numbers(), *strays}
    sizes = {
        number: _size(store, number)
        for number in sorted({*packs_due(store, image_pack, store.state.next_pack), *missing} - only_kept)
    }
    with progress("checking parity", sum(sizes.values())) as advance:
        for number, size in sizes.items():
            name = pack_object(number)
            if parity.has_sidecar(name):
                damage = parity.source.examine(number)
                if damage and damage.healed:
                    parity.source.heal(number)
                if not (damage and damage.lost and number in strays and number < image_pack):
                    _note(store, report, name, damage)
            elif report.parity_percent and store.is_fully_protected and store.packs.start < size <= MAX_SIZE:
                if number not in strays:
                    report.damaged_parity.append(name + SUFFIX)
            advance(size)
    report.unprotected_bytes = unprotected_bytes(store)
    if report.unprotected_bytes and not report.damaged_parity:
        size_shown = format_size(report.unprotected_bytes)
        report.notes.append(
            f"{size_shown} of its packs and index have no parity yet; `sqstore protect` adds it now"
        )


def _size(store: Store, number: int) -> int:
    with suppress(DamagedError):
        return store.backend.size(number)
    return 0


def _note(store: Store, report: CheckReport, name: str, damage: Damage | None) -> None:
    if damage and damage.healed:
        report.healable[name] = len(damage.healed)
    if damage and damage.lost:
        report.beyond_parity[name] = len(damage.lost)
    is_foreign = damage is None and store.parity.has_sidecar(name)
    if is_foreign or store.parity.is_damaged(name):
        report.damaged_parity.append(name + SUFFIX)
