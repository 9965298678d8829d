"""`sqstore protect`."""

import argparse

from sqcodecs import console

from ..host.tuning import tune_process
from .percent import PARITY_HELP, percent_argument
from .rewriting import run_with_progress
from .sqstore import INCOMPLETE, warn

EXAMPLES = """
    sqstore protect store/ --parity 5      also while it is mounted; nothing is encoded again
    sqstore protect store/ --parity 0      remove it
    sqstore protect mnt/                   cover all that is new, and heal bad sectors of the packs, now
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--parity", type=percent_argument, metavar="PERCENT", help=PARITY_HELP)
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")


def run(args: argparse.Namespace) -> int:
    tune_process()
    report = run_with_progress(args, "protect", {"percent": args.parity})
    for name in report["beyond_parity"]:
        warn(f"{args.store}: {name} is too damaged to heal, so its parity is as it was; run `sqstore repair`")
    if args.json:
        console.print_json(report)
    else:
        before, after = (console.format_size(report[key]) for key in ("bytes_before", "bytes_after"))
        parity = f"{report['parity_percent']}%" if report["parity_percent"] else "no"
        print(f"{parity} parity: {before} before, {after} after")
    return INCOMPLETE if report["beyond_parity"] else 0
