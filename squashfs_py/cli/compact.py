"""`sqstore compact`."""

import argparse
import sys

from sqcodecs import console

from ..host.tuning import tune_process
from ..offline.rewrite.purge import finish_purge, plan_purge
from ..offline.rewrite.settle import settle
from ..store import layout
from ..store.ingest.settling import unsettled_bytes
from ..store.reclaim import compaction
from ..store.reclaim.plan import COMPLETE
from ..store.writable import WritableStore
from . import rewriting
from .sqstore import INCOMPLETE, warn

EXAMPLES = """
    sqstore compact store/
    sqstore compact store/ --purge     before you hand the store to someone else
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--purge",
        action="store_true",
        help="also remove what remains of deleted files in bases, dictionaries, old commits and stray packs",
    )
    rewriting.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    tune_process()
    with WritableStore(args.store, program="sqstore compact") as store:
        before = layout.size_on_disk(args.store)
        with console.progress(
            "compressing", unsettled_bytes(store) if sys.stderr.isatty() else None
        ) as advance:
            settle(store, advance)
        if not args.purge:
            with console.progress("compacting", None) as advance:
                compaction.compact(store, COMPLETE, advance)
            store.finish()
            rewriting.print_summary(store, before, args.json)
            return 0
    # Opened anew, since settling has marked the store as closed.
    with WritableStore(args.store, program="sqstore compact") as store:
        rewrite = plan_purge(store)
        damaged = rewriting.run_rewrite(store, rewrite, "purging", args.jobs)
        obstacles = finish_purge(store, rewrite)
        for obstacle in obstacles:
            warn(f"{args.store}: not fully purged: {obstacle}")
        rewriting.print_summary(store, before, args.json, damaged=damaged, obstacles=obstacles)
    return INCOMPLETE if obstacles or damaged else 0
