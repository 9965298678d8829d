"""`sqstore stats`."""

import argparse
import textwrap

from sqcodecs import console

from ..offline.stats import gather_stats
from ..store.store import Store
from ..store.tuning import tune_process
from .sqstore import INCOMPLETE, warn
from .stats_page import as_html
from .stats_report import as_json, headline, tables

EXAMPLES = """
    sqstore stats store/
    sqstore stats store/ --html stats.html     with a treemap
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")
    parser.add_argument("--html", metavar="FILE", help="also write them as a page that loads nothing else")


def run(args: argparse.Namespace) -> int:
    tune_process()
    with Store(args.store) as store, console.progress("counting", None, " items") as advance:
        stats = gather_stats(store, advance)
    if args.html:
        with open(args.html, "w", encoding="utf-8") as page:
            page.write(as_html(stats, args.store))
    if args.json:
        console.print_json(as_json(stats))
    else:
        print(headline(stats))
        for table in tables(stats):
            if table.rows:
                print("", console.table(table.rows, table.header), *textwrap.wrap(table.note, 78), sep="\n")
    if stats.unreadable:
        warn(f"{args.store}: {stats.unreadable:,} records cannot be read; see `sqstore check {args.store}`")
    return INCOMPLETE if stats.unreadable else 0
