"""`sqstore snapshot delete`."""

import argparse

from ...host.tuning import tune_process
from ..rewriting import run_with_progress
from .reports import print_deletion

EXAMPLES = """
    sqstore snapshot delete store/ monday tuesday
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", metavar="NAME", nargs="+", help="if one is unknown, none is deleted")
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")


def run(args: argparse.Namespace) -> int:
    tune_process()
    print_deletion(run_with_progress(args, "snapshot delete", {"names": args.names}), args.store, args.json)
    return 0
