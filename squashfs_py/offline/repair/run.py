"""The steps of a repair, in order."""

import os
from contextlib import ExitStack, closing, suppress
from functools import partial

from ...crypto.cipher import MasterKey
from ...crypto.password import Password, no_password
from ...errors import DamagedError, PasswordError, StoreError, UnsupportedError
from ...host.backend import AroundBadSectors, pack_name
from ...host.disk import Disk, Folder
from ...host.locks import WriterLock
from ...host.objects import LocalFiles
from ...host.pack_folder import PACKS, PackFolder
from ...host.parity.findings import Findings
from ...host.space import MAX_PACK_SIZE, Space
from ...host.threads import thread_pool
from ...store import layout
from ...store.format.appender import Appender
from ...store.format.lineage import LOSSY, Point, Step, lossy_after
from ...store.format.packs import Packs
from ...store.identity import MIXED, Identity, new_token
from ...store.key_files import KeyFiles, foreign_key, is_encrypted
from ...store.media import writing_to
from ...store.parity import Parity
from ...store.store import Store
from ..check.report import Fault
from ..check.run import Progress, check, no_progress
from ..check.scratch import RUN_CACHE
from ..either import with_or_without
from .accounts import fill
from .counters import Counters
from .donor import Donor
from .fetching import Fetching
from .files import FileRepair
from .history import History
from .moment import Moment
from .names import NameRepair
from .old_index import OldIndex, set_aside
from .parity import ParityRepair
from .records import RecordRepair
from .report import RepairReport
from .salvage import Salvage
from .snapshots import SnapshotRepair
from .survey import Survey


def repair(
    path: str,
    progress: Progress = no_progress,
    jobs: int | None = None,
    disk: Disk | None = None,
    password: Password | None = None,
    copy: str | None = None,
) -> RepairReport:
    """Only heals sectors, adds packs and renames the new index into place, so it may be stopped at any point.

    `copy` is another store, to take from what is lost. The password is for whichever of the two has one.
    """
    layout.require_store(path)
    password = password or Password()
    if copy is None:
        return _repair(path, progress, jobs, disk, password, None)
    with suppress(OSError):
        if os.path.samefile(path, copy):
            raise StoreError(f"{copy}: is the store itself; name a copy of it")
    if is_encrypted(path) and (key := KeyFiles(path, disk).unlock(password)):
        password.keys[key.fingerprint] = key  # the copy may have the passwords of an earlier day
    try:
        other = with_or_without(password, lambda given: Store(copy, disk=disk, checking=True, password=given))
    except DamagedError as error:  # which names the copy, and not the store of the command
        raise StoreError(str(error)) from None
    with other:
        is_for_the_copy = other.key and not is_encrypted(path)
        if is_for_the_copy and not other.identity(checking=True).was_plain:  # someone may have planted it
            raise PasswordError(
                f"{path}: has no key files, and {copy} has always been encrypted; put back sq.key from there"
            )
        return _repair(path, progress, jobs, disk, no_password() if is_for_the_copy else password, other)


def _repair(
    path: str, progress: Progress, jobs: int | None, disk: Disk | None, password: Password, copy: Store | None
) -> RepairReport:
    key = KeyFiles(path, disk).unlock(password)
    report = RepairReport()
    try:
        with writing_to(path), ExitStack() as resources:
            disk = disk or Disk()
            backend = resources.enter_context(closing(PackFolder(Folder(path), disk)))
            parity = Parity(LocalFiles(Folder(path), disk), backend, Findings(path), key)
            _refuse_what_is_not_ours(path, backend, parity, key)
            lock = resources.enter_context(closing(WriterLock(path, "sqstore repair")))
            sidecars = ParityRepair(parity, report)
            sidecars.heal(progress, partial(Store, path, disk=disk, checking=True, password=password))
            faults = _rebuild(
                path, backend, parity, sidecars, key, lock.synced, disk, progress, jobs, report, copy
            )
            if report.unprotected_at is None:
                lock.clear()
            else:  # or the sidecars that were never made would pass for lost ones
                lock.note(lambda: False, report.unprotected_at)
                lock.sync_note()
            Space(Folder(path), lock).close()  # leaves the lock file as any writer does, with its last resort
            if key:  # it takes room, and healing the packs takes none
                KeyFiles(path, disk).mend(key)
            report.after = check(path, known_faults=faults, disk=disk, password=password)
    except (DamagedError, UnsupportedError) as error:
        raise type(error)(f"{path}: {error}") from None
    return report


def _refuse_what_is_not_ours(path: str, backend: PackFolder, parity: Parity, key: MasterKey | None) -> None:
    """A later release's store, or one under another key. Before the lock, which is a write too."""
    packs = Packs(AroundBadSectors(parity.source), key)
    if os.path.islink(backend.folder):
        raise DamagedError("packs is a symbolic link; put the folder itself there")
    for number in packs.numbers():
        with suppress(DamagedError):
            packs[number]
    fits_key, are_foreign = packs.any_fits_key(), packs.are_foreign()
    backend.close()
    if old := OldIndex.open(path, key, parity.index):
        old.close()
    if are_foreign or (key and not (old or fits_key)):
        raise foreign_key(path)


def _rebuild(
    path: str,
    backend: PackFolder,
    parity: Parity,
    sidecars: ParityRepair,
    key: MasterKey | None,
    synced: int,
    disk: Disk,
    progress: Progress,
    jobs: int | None,
    report: RepairReport,
    copy: Store | None,
) -> dict[int, Fault]:
    with ExitStack() as resources:
        packs = Packs(AroundBadSectors(parity.source), key)
        survey = Survey(packs)
        survey.unreadable |= sidecars.unhealed
        if old := OldIndex.open(path, key, parity.index):
            resources.callback(old.close)
            old = None if old.is_foreign(packs, survey) else old
        history = History(packs, survey, old, synced)
        identity = Identity(
            parity.files,
            key,
            history.state._replace(sequence=max(0, history.state.sequence)),
            b"",
            checking=True,
        )
        donor = Donor(copy, identity) if copy else None
        names_from = None
        if donor and donor.point and (history.doubt or donor.state.sequence > history.state.sequence):
            history, names_from = History(packs, survey, old, synced, donor), donor.point
        counters = Counters(history, survey)
        records = RecordRepair(
            packs, survey, history, old, resources.enter_context(thread_pool("repair", jobs))
        )
        with progress("reading", sum(place.size for _, place in survey.places.items())) as advance:
            records.decode(advance)

        snapshots = SnapshotRepair(history, records, report)
        snapshots.put_back()
        appender = Appender(backend, counters.next_pack, MAX_PACK_SIZE, packs.forget, survey.version, key)
        if donor:
            if history.index.features.page():
                appender.upgrade()
            report.fetched_records = Fetching(donor, records, appender).run(history.index)
        live, files = Moment(history, snapshots.catalog), FileRepair(records, counters)
        stripped = files.run(live)
        names = NameRepair(live, counters, path)
        names.connect()
        snapshots.mend(files, counters, path)
        salvage = Salvage(packs, history, survey, records, names, counters)
        salvage.torn_files()

        percent = sidecars.percent(history)
        if history.index.features.page():
            appender.upgrade()
        records.restore(records.references(), appender)
        salvage.loose_records(files.adrift)
        if names.found:  # they may be the only users of a dictionary
            records.restore(records.references(), appender)
        report.gone[:0] = names.count_links(stripped)

        index = layout.new_index(path, disk, RUN_CACHE, appender.version, key)
        resources.callback(index.database.close)
        fill(index, history.index, survey, records, appender)
        appender.sync(appender.unsynced())  # the image must not reach the disk before its records
        aside = set_aside(path, disk)
        state = counters.state(
            same_tree=not (history.doubt or files.changed or names.changed or snapshots.changed)
        )
        reached, is_lossy = max(0, history.state.sequence), bool(history.doubt or report.gone)
        if (is_lossy or identity.damaged or state.sequence != reached) and not identity.is_mixed:
            _sign(identity, reached, is_lossy, names_from)
        layout.publish_index(path, disk, index, appender, state, partial(sidecars.renew, index, percent))
        if identity.is_mixed:  # last, since that lets writers in
            _sign(identity, reached, True, None)
    sidecars.renew_index(percent)

    report.found[:0], report.restored_records = names.found, records.restored
    report.kept = aside + [f"{PACKS}/{pack_name(number)}" for number in sorted(survey.unreadable)]
    if identity.is_mixed:
        report.lost_history.append(f"what one of two copies had; {MIXED}")
    if history.torn:
        report.notes.append(
            "the last commit is torn or damaged, and was dropped; its whole files are in lost+found"
        )
    if history.doubt:
        report.lost_history[:0] = [
            f"{what}; files changed there may be missing or older" for what in dict.fromkeys(history.losses)
        ]
    elif old is None and (names.found or history.torn):
        report.lost_history += [f"whatever followed commit {history.state.sequence}, if it was ever saved"]
    return records.faults


def _sign(identity: Identity, sequence: int, is_lossy: bool, names_from: Point | None) -> None:
    """A repair is a step in the lineage where it changes the tree, or where the lineage itself needs mending.

    It starts at the last commit that it could reach: a copy may have one that it has dropped.
    """
    before = (identity.newest or identity.lineage).at(sequence) or identity.lineage
    flags = LOSSY if is_lossy else 0
    if is_lossy and names_from:
        flags = lossy_after(before.commits_between(names_from, before.length))
    identity.write(before.followed_by(Step(new_token(), 0, flags), sequence))
