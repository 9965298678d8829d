"""`sqpack`: from a source to a saved, tidy store."""

import errno
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import closing, contextmanager, suppress
from shlex import quote
from typing import NamedTuple

from sqcodecs.choose.orders import DelegatingPool, Encoders
from sqcodecs.console import format_size
from sqcodecs.parallel import core_count
from sqcodecs.policy import Policy

from ...crypto.password import Password
from ...errors import ClusterError, StoreError
from ...host.disk import Disk
from ...host.threads import thread_pool
from ...store import layout, snapshots
from ...store.ingest.ingest import BATCH_BYTES
from ...store.ingest.reencode import Reencoder
from ...store.ingest.settling import regroup, settle
from ...store.media import is_image, refuse_url
from ...store.protection import unprotected_bytes
from ...store.reclaim import compaction
from ...store.reclaim.plan import CLOSING, URGENT
from ...store.writable import WritableStore
from ..interrupt import interruptible
from .archive_file import open_archive_file
from .archives.member import ArchiveError, TruncatedError
from .builder import Builder
from .excludes import Excludes
from .folder_source import FolderSource
from .names import Names
from .report import PackReport
from .reproducible import WITHOUT_COMMITS, has_salt
from .source import Job, Source


class PackOptions(NamedTuple):
    policy: Policy = Policy()
    excludes: Excludes = Excludes()
    into: bytes = b""
    delete: bool = False
    reread: bool = False
    jobs: int | None = None
    epoch: int | None = None  # no time in the store is later, and its bytes depend on the tree alone
    snapshot: str | None = None  # the name of one to take at the end
    password: Password | None = None
    parity: int | None = None  # percent
    batch: int = BATCH_BYTES
    encoders: Encoders | None = None

    def pool(self, name: str) -> Executor:
        if self.encoders:
            return DelegatingPool(self.jobs or core_count(), name, self.encoders)
        return thread_pool(name, self.jobs)

    def job(self, names: Names, report: PackReport, advance: Callable[[int], None]) -> Job:
        reread = self.reread or self.epoch is not None  # such a store's times say nothing of changes
        names.pass_down()
        return Job(names, names.descend(self.into), self.excludes, report, advance, self.delete, reread)


@contextmanager
def open_source(path: str, store: str) -> Iterator[Source]:
    """A folder, an archive, or `-` for stdin. Refuses what cannot be packed, before any store is made."""
    refuse_url(path, "name a local folder or archive, or pipe an archive in")
    if path == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise StoreError("-: nothing is piped in; try `tar -c -C FOLDER . | sqpack - STORE`")
    elif not os.path.exists(path):
        raise StoreError(f"{path}: no such source; name a folder or an archive that exists")
    elif os.path.isdir(path):
        os.close(os.open(path, os.O_RDONLY | os.O_DIRECTORY))
        real_store = os.path.realpath(store)
        if os.path.commonpath([os.path.realpath(path), real_store]) == real_store:
            raise StoreError(f"{path}: the source is the store, or lies inside it; keep the store elsewhere")
        yield FolderSource(path, store)
        return
    elif is_image(path):
        raise StoreError(
            f"{path}: is a store's image; use `sqstore copy {quote(path)} FOLDER`, "
            f"or `sqstore extract {quote(path)} --tar | sqpack - {quote(store)}`"
        )
    from .archive_source import ArchiveSource

    name = "stdin" if path == "-" else path
    with (
        open_archive_file(path, name) as file,
        closing(ArchiveSource(file, name, wary=not layout.is_vacant(store))) as source,
    ):
        try:
            yield source
        except TruncatedError as error:
            raise ArchiveError(f"{name}: {error}, so only its first files count; pack a whole copy") from None
        except ArchiveError as error:
            raise ArchiveError(
                f"{name}: {error}; pack a sound copy, which replaces what came from this one"
            ) from None


def pack(
    source: Source,
    path: str,
    options: PackOptions,
    warn: Callable[[str], None] = lambda message: None,
    on_progress: Callable[[int], None] = lambda size: None,
    disk: Disk | None = None,
) -> PackReport:
    """After Ctrl-C, a full disk or a failed cluster the store keeps what was done; a second run does the rest."""
    report = PackReport(warn)
    with (
        WritableStore(
            path,
            create=True,
            program="sqpack",
            disk=disk,
            parity=options.parity,
            created_at=options.epoch,
            password=options.password,
        ) as store,
        options.pool("pack") as pool,
        interruptible(on_progress) as advance,
    ):
        report.encrypted = store.key is not None
        if options.snapshot is not None:
            store.snapshots.require_free(options.snapshot)
        builder = Builder(
            store,
            options.policy,
            pool,
            advance,
            may_delete=options.delete,
            epoch=options.epoch,
            batch=options.batch,
        )
        with _saving_what_was_done(store):
            try:
                source.pack(options.job(builder, report, advance))
            except TruncatedError:
                advance(0)  # Ctrl-C ends the other side of a pipe too
                builder.commit()
                store.finish()
                raise
            builder.finish()
            reencoder = Reencoder(store, pool, lambda size: advance(0), options.batch)
            if builder.has_changed_policies:
                settle(reencoder, (number for number, _ in store.index.unsettled.items()))
            regroup(reencoder)
            if options.snapshot is not None:
                advance(0)
                report.snapshot = snapshots.take(store, options.snapshot, options.epoch).name
        compaction.finish(store, CLOSING if options.epoch is None else WITHOUT_COMMITS)
        with store.protection.in_passing():
            if not store.protection.is_complete and (bare := unprotected_bytes(store)):
                warn(
                    f"{path}: is sound, but {format_size(bare)} of it has no parity; "
                    f"check the disk and its room, and run `sqstore protect {quote(path)}`"
                )
        if options.epoch is not None and store.key:
            warn(f"{path}: is sound, but not reproducible, since its keys are random")
        elif options.epoch is not None and has_salt(store):
            warn(f"{path}: is sound, but not reproducible; pack into a new store that nothing else has open")
    report.bytes_out = layout.size_on_disk(path)
    for ingest in builder.ingests.values():
        report.bytes_shared += ingest.shared_bytes
        for method, size in ingest.writer.methods.items():
            report.note_encoded(method, size, ingest.writer.method_bytes[method])
    return report


@contextmanager
def _saving_what_was_done(store: WritableStore) -> Iterator[None]:
    """Any other failure, a damaged archive among them, leaves the store at its last commit."""
    try:
        yield
    except (KeyboardInterrupt, ClusterError):
        store.finish()
        raise
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        with suppress(OSError):
            compaction.finish(store, URGENT)
        cause = "the disk is full; free some room, and run sqpack again to go on"
        raise OSError(error.errno, cause, store.path) from None
