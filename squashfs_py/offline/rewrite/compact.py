"""The job `compact`."""

from typing import Any

from ...store import layout
from ...store.ingest.settling import unsettled_bytes
from ...store.reclaim import compaction
from ...store.reclaim.plan import COMPLETE
from ...store.writable import WritableStore
from ..site import Site
from .files import files_at
from .groups import dissolve_sparse_groups
from .purge import purge
from .recompress import summary
from .settle import settle_files


def compact(store: WritableStore, arguments: dict[str, Any], site: Site) -> dict[str, Any]:
    """Takes `purge`, `paths` and `threads`, all optional. Paths say whose drafts to settle."""
    before, threads = layout.size_on_disk(store.path), arguments.get("threads")
    only = files_at(store, arguments.get("paths", []), site.check)
    with site.progress("compressing", (lambda: unsettled_bytes(store)) if only is None else None) as advance:
        settle_files(site, advance, threads, only)
    site.sweep()
    if arguments.get("purge"):
        findings = purge(site, threads)
        return summary(store, before) | findings
    if only is None:
        dissolve_sparse_groups(site, threads)
    site.finish()
    with site.reclaiming(), site.progress("compacting") as advance:
        compaction.compact(store, COMPLETE, advance)
    site.finish()
    return summary(store, before)
