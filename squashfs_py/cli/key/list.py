"""`sqstore key list`."""

import argparse
from datetime import datetime

from sqcodecs import console

from ...offline.passwords import Passwords

EXAMPLES = """
    sqstore key list store/
    sqstore key list store/ --json
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print an array, the oldest first")


def run(args: argparse.Namespace) -> int:
    passwords = Passwords(args.store, args.password)
    found, rows = [], []
    for slot in passwords.slots:
        added, is_current = datetime.fromtimestamp(slot.added).astimezone(), slot == passwords.current
        memory, passes, lanes = slot.cost
        cost = {"memory_bytes": memory << 10, "passes": passes, "lanes": lanes}
        found.append({"id": slot.name, "time": added.isoformat(), "current": is_current, "argon2id": cost})
        shown_cost = f"{console.format_size(memory << 10)} x {passes}"
        rows.append([slot.name, f"{added:%Y-%m-%d %H:%M:%S}", shown_cost, "yes" if is_current else "no"])
    if args.json:
        console.print_json(found)
    else:
        print(console.table(rows, ["id", "added", "Argon2id", "given now"]))
    return 0
