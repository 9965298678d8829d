"""`sqstore recompress`."""

import argparse

from sqcodecs import console
from sqcodecs.policy import Policy

from ..host.tuning import tune_process
from ..offline.rewrite.recompress import finish_recompression, plan_recompression
from ..store import layout
from ..store.writable import WritableStore
from . import rewriting
from .sqstore import INCOMPLETE

EXAMPLES = """
    sqstore recompress store/ --profile max            after Ctrl-C, run it again to go on
    sqstore recompress store/ --codec lz4
    sqstore recompress store/ --profile default --force
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--profile", type=console.profile_argument, help="fast, default or max")
    add(
        "--codec", type=console.codec_argument, metavar="NAME", help="use this one algorithm (see `sqz list`)"
    )
    add("--force", action="store_true", help="plan anew even the files that have this profile already")
    rewriting.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    if not args.profile and not args.codec:
        args.parser.error("say what to recompress to; give --profile fast, default or max, or --codec NAME")
    tune_process()
    with WritableStore(args.store, program="sqstore recompress") as store:
        before = layout.size_on_disk(args.store)
        rewrite = plan_recompression(store, Policy(args.profile or "default", args.codec), force=args.force)
        damaged = rewriting.run_rewrite(store, rewrite, "recompressing", args.jobs)
        finish_recompression(store)
        rewriting.print_summary(store, before, args.json, damaged=damaged)
    return INCOMPLETE if damaged else 0
