"""`sqstore snapshot create`."""

import argparse

from sqcodecs import console

from ...host.tuning import tune_process
from ...offline.jobs import run_job

EXAMPLES = """
    sqstore snapshot create store/ before-upgrade
    sqstore snapshot create mnt/                      in a running mount; prints the name that it chose
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", nargs="?", help="as for a folder (default: the time, in UTC)")
    parser.add_argument("--json", action="store_true", help="print its name and time as JSON")


def run(args: argparse.Namespace) -> int:
    tune_process()
    report = run_job(args.store, "snapshot create", {"name": args.name}, password=args.password)
    if args.json:
        console.print_json(report)
    else:
        print(console.printable(report["name"]))
    return 0
