"""`sqstore key change`."""

import argparse

from ...offline.passwords import Passwords
from . import shared

EXAMPLES = """
    sqstore key change store/
    sqstore key change store/ --password-file old --new-password-file new
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_arguments(parser, takes_new=True)


def run(args: argparse.Namespace) -> int:
    passwords = Passwords(args.store, args.password)
    return shared.report(args, added=passwords.change(shared.new_password(args)), removed=passwords.current)
