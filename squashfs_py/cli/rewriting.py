"""What `sqstore compact` and `sqstore recompress` share."""

import argparse
import os
import sys

from sqcodecs import console

from ..offline.rewrite.recompress import Rewrite
from ..store import layout
from ..store.writable import WritableStore
from .slow_path import warn_if_slow
from .sqstore import PROG, warn


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-j", "--jobs", type=console.jobs_argument, metavar="N", help="threads (default: all cores)")
    add("--json", action="store_true", help="print the summary as JSON")


def run_rewrite(store: WritableStore, rewrite: Rewrite, description: str, jobs: int | None) -> list[bytes]:
    """Returns the paths of the files that are damaged."""
    warn_if_slow(PROG)
    with console.progress(description, rewrite.total_bytes() if sys.stderr.isatty() else None) as advance:
        unreadable = rewrite.run(jobs, advance)
    damaged = [node.path for node in store.tree.walk() if node.number in unreadable] if unreadable else []
    for path in damaged:
        warn(
            f"{os.fsdecode(path)}: cannot be read, so it was left as it is; see `sqstore check {store.path}`"
        )
    return damaged


def print_summary(store: WritableStore, before: int, as_json: bool, **details: object) -> None:
    after = layout.size_on_disk(store.path)
    if store.has_readers and not details.get("obstacles"):
        warn(
            f"{store.path}: another process is reading it, so old packs stay; run `sqstore compact` afterwards"
        )
    if as_json:
        console.print_json({"bytes_before": before, "bytes_after": after, **details})
    else:
        print(f"{console.format_size(before)} before, {console.format_size(after)} after")
