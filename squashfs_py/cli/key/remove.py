"""`sqstore key remove`."""

import argparse

from ...offline.passwords import Passwords
from . import shared

EXAMPLES = """
    sqstore key remove store/ 5f3a9c01                  the one that `key list` shows with this id
    sqstore key remove store/ --password-file theirs    the one that is given
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("id", metavar="ID", nargs="?", help="(default: the password that opens the store)")
    shared.add_arguments(parser, takes_new=False)


def run(args: argparse.Namespace) -> int:
    return shared.report(args, removed=Passwords(args.store, args.password).remove(args.id))
