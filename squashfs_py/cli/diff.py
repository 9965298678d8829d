"""`sqstore diff`."""

import argparse
import os
import sys
from collections.abc import Iterable, Iterator
from stat import S_ISDIR

from sqcodecs import console

from ..host.tuning import tune_process
from ..offline.snapshots.diff import Difference, differences
from ..store.store import Store
from .listing import json_array, type_name
from .sqstore import INCOMPLETE, warn

EXAMPLES = """
    sqstore diff store/ monday             from that snapshot to now
    sqstore diff store/ monday tuesday
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("old", metavar="NAME", help="the snapshot to start from")
    add(
        "new",
        metavar="NAME",
        nargs="?",
        help="the snapshot to compare it with (default: the store as it is now)",
    )
    add("--json", action="store_true", help="print an array with each path, its type and its change")


def run(args: argparse.Namespace) -> int:
    status = 0

    def complain(path: bytes, reason: str) -> None:
        nonlocal status
        status = INCOMPLETE
        warn(f"{os.fsdecode(path)}: cannot be compared: {reason}; see `sqstore check {args.store}`")

    tune_process()
    with Store(args.store, password=args.password) as store:
        old = store.at(store.snapshots.get(args.old))
        new = store if args.new is None else store.at(store.snapshots.get(args.new))
        found = differences(old, new, complain)
        sys.stdout.writelines(json_array(map(_entry, found)) if args.json else _lines(found))
    return status


def _lines(found: Iterable[Difference]) -> Iterator[str]:
    for change, node, attributes in found:
        path = console.printable(node.path or b".") + "/" * S_ISDIR(node.inode.mode)
        details = f"  ({', '.join(attributes)})" if change == "metadata" else ""
        yield f"{change:<9}{path}{details}\n"


def _entry(difference: Difference) -> dict[str, object]:
    change, node, attributes = difference
    path = (node.path or b".").decode("utf-8", "surrogateescape")
    return {"path": path, "change": change, "type": type_name(node.inode), "attributes": attributes}
