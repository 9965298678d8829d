"""`sqstore key add`."""

import argparse

from ...offline.passwords import Passwords
from . import shared

EXAMPLES = """
    sqstore key add store/
    sqstore key add store/ --password-file mine --new-password-file theirs
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_arguments(parser, takes_new=True)


def run(args: argparse.Namespace) -> int:
    return shared.report(args, added=Passwords(args.store, args.password).add(shared.new_password(args)))
