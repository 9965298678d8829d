"""`sqstore stats`."""

import argparse
import os
import textwrap
from contextlib import nullcontext

from sqcodecs import console

from ..host.tuning import tune_process
from ..offline.stats.advice import advice
from ..offline.stats.gather import gather_stats
from ..store.store import Store
from .listing import add_at
from .output import output_file
from .sqstore import INCOMPLETE, warn
from .stats_page import as_html
from .stats_report import as_json, headline, tables

EXAMPLES = """
    sqstore stats store/
    sqstore stats store/ docs logs             only these, each with its ratio
    sqstore stats store/ --html stats.html     with a treemap
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paths", metavar="PATH", nargs="*", help="only these files and folders")
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")
    parser.add_argument("--html", metavar="FILE", help="also write them as a page; - for standard output")
    parser.add_argument("-f", "--force", action="store_true", help="overwrite an existing page")
    add_at(parser)


def run(args: argparse.Namespace) -> int:
    if args.html == "-" and args.json:
        args.parser.error("--json needs standard output for itself; name a file with --html")
    tune_process()
    with (
        Store(args.store, at=args.at, password=args.password) as store,
        # Opened first, so that a bad name fails before the long work.
        output_file(args.html, args.store, args.force) if args.html else nullcontext() as page,
    ):
        with console.progress("counting", None, " items") as advance:
            stats = gather_stats(store, list(map(os.fsencode, args.paths)), advance)
        if page:
            page.write(as_html(stats, args.store).encode())
    if args.json:
        console.print_json(as_json(stats))
    elif args.html != "-":
        print(*filter(None, [headline(stats), advice(stats)]), sep="\n")
        for table in tables(stats):
            if table.rows:
                print("", console.table(table.rows, table.header), *textwrap.wrap(table.note, 78), sep="\n")
    if stats.unreadable:
        records = console.counted(stats.unreadable, "record")
        warn(f"{args.store}: {records} cannot be read; see `sqstore check {args.store}`")
    return INCOMPLETE if stats.unreadable else 0
