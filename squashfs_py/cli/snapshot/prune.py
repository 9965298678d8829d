"""`sqstore snapshot prune`."""

import argparse

from sqcodecs import console

from ...host.tuning import tune_process
from ...offline.snapshots.keep import RULES
from ...offline.snapshots.lifecycle import judged
from ...store.store import Store
from ..rewriting import run_with_progress
from .reports import print_deletion, shown_time

EXAMPLES = """
    sqstore snapshot prune store/ --keep-last 3 --keep-daily 7 --keep-monthly 12
    sqstore snapshot prune store/ --keep-weekly 4 -n      what would go, and why the others stay
"""
_PERIODS = {"hourly": "hours", "daily": "days", "weekly": "weeks", "monthly": "months"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    for rule in RULES:
        kept = f"the last in each of N {_PERIODS[rule]} that have any" if rule in _PERIODS else "the last N"
        add(f"--keep-{rule}", dest=rule, type=_count, default=0, metavar="N", help=f"keep {kept}")
    add("-n", "--dry-run", action="store_true", help="delete nothing; show what would go")
    add("--json", action="store_true", help="print the verdicts and the summary as JSON")


def run(args: argparse.Namespace) -> int:
    policy = {rule: getattr(args, rule) for rule in RULES}
    if not any(policy.values()):
        args.parser.error(
            "this would keep no snapshot; give a rule, such as --keep-last 1, or use `snapshot delete`"
        )
    tune_process()
    with Store(
        args.store, password=args.password
    ) as store:  # judged here, since a daemon may have another time zone
        verdicts = judged(store, policy)
    going = [each["name"] for each in verdicts if not each["keep"]]
    report = {"dry_run": args.dry_run, "snapshots": verdicts}
    if verdicts and not args.json:
        gone = "would delete" if args.dry_run else "delete"
        rows = [
            ["keep" if each["keep"] else gone, each["name"], shown_time(each), ", ".join(each["reasons"])]
            for each in verdicts
        ]
        print(console.table(rows, ["", "name", "time", "kept as"]))
    if not args.dry_run:
        print_deletion(
            report | run_with_progress(args, "snapshot delete", {"names": going}), args.store, args.json
        )
    elif args.json:
        console.print_json(report)
    return 0


def _count(text: str) -> int:
    try:
        count = int(text)
    except ValueError:
        count = -1
    if count < 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a count; give a whole number, such as 7")
    return count
