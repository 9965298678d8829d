"""`sqstore snapshot list`."""

import argparse

from sqcodecs import console

from ...host.tuning import tune_process
from ...offline.snapshots.holdings import freed_by_deleting
from ...offline.snapshots.lifecycle import described
from ...store.store import Store
from .reports import shown_time

EXAMPLES = """
    sqstore snapshot list store/
    sqstore snapshot list store/ --json
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print an array, the oldest first")


def run(args: argparse.Namespace) -> int:
    tune_process()
    with Store(args.store, password=args.password) as store:
        freed = freed_by_deleting(store)
        found = [described(each) | {"frees": freed[each.number]} for each in store.snapshots.all()]
    if args.json:
        console.print_json(found)
    elif found:
        rows = [[each["name"], shown_time(each), console.format_size(each["frees"])] for each in found]
        print(console.table(rows, ["name", "time", "deleting frees"]))
    return 0
