"""`sqpack`: from a source to a saved, tidy store."""

import errno
import gc
import os
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from sqcodecs.encoded import method_name
from sqcodecs.policy import Policy

from ..disk import Disk
from ..errors import StoreError
from ..store import compaction, layout
from ..store.parallel import thread_pool
from ..store.reencode import Reencoder
from ..store.writable import WritableStore
from .builder import Builder, descend
from .excludes import Excludes
from .folder_source import FolderSource
from .interrupt import deferred_interrupt
from .report import PackReport


class PackOptions(NamedTuple):
    policy: Policy = Policy()
    excludes: Excludes = Excludes()
    into: bytes = b""
    delete: bool = False
    reread: bool = False
    jobs: int | None = None


def open_source(path: str, store: str, excludes: Excludes) -> FolderSource:
    """Refuses a source that cannot be packed, before any store is made."""
    if not os.path.lexists(path):
        raise StoreError(f"{path}: no such source; name a folder that exists")
    os.close(os.open(path, os.O_RDONLY | os.O_DIRECTORY))
    real_store = os.path.realpath(store)
    if os.path.commonpath([os.path.realpath(path), real_store]) == real_store:
        raise StoreError(f"{path}: the source is the store, or lies inside it; keep the store elsewhere")
    return FolderSource(path, excludes, store)


def pack(
    source: FolderSource,
    path: str,
    options: PackOptions,
    warn: Callable[[str], None] = lambda message: None,
    on_progress: Callable[[int], None] = lambda size: None,
    disk: Disk | None = None,
) -> PackReport:
    """After Ctrl-C or a full disk the store keeps the files that were done, and a second run does the rest."""
    if options.policy.codec:
        options.policy.codec.encode(b"can this installation run it?")
    gc.set_threshold(100_000, 50, 1000)  # the index's rows hold no cycles, and are slow to search for them
    report = PackReport(warn)
    with (
        WritableStore(path, create=True, program="sqpack", disk=disk) as store,
        thread_pool("pack", options.jobs) as pool,
        deferred_interrupt() as check_interrupt,
    ):

        def advance(size: int) -> None:
            on_progress(size)
            check_interrupt()

        builder = Builder(store, options.policy, pool, advance, may_delete=options.delete)
        try:
            top = descend(builder, options.into)
            source.pack(builder, top, report, advance, delete=options.delete, reread=options.reread)
            builder.finish()
            Reencoder(store, pool, store.commit, lambda size: check_interrupt()).regroup()
        except (KeyboardInterrupt, OSError) as error:
            if isinstance(error, KeyboardInterrupt):
                store.finish()
            elif error.errno in (errno.ENOSPC, errno.EDQUOT):
                with suppress(OSError):
                    store.finish()
                raise OSError(
                    error.errno, "the disk is full; free some room, and run sqpack again to go on", path
                ) from None
            raise
        compaction.finish(store)
    report.deleted = builder.deleted
    report.bytes_out = layout.size_on_disk(path)
    for ingest in builder.ingests.values():
        report.bytes_shared += ingest.shared_bytes
        for method, size in ingest.methods.items():
            before, after = report.algorithms.get(method_name(*method), (0, 0))
            report.algorithms[method_name(*method)] = before + size, after + ingest.method_bytes[method]
    return report
