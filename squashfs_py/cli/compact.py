"""`sqstore compact`."""

import argparse

from . import rewriting
from .slow_path import warn_if_slow
from .sqstore import PROG

EXAMPLES = """
    sqstore compact store/             also while it is mounted
    sqstore compact store/ --purge     before you hand the store to someone else
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("paths", metavar="PATH", nargs="*", help="settle only the drafts of these files and folders")
    add(
        "--purge",
        action="store_true",
        help="also remove what remains of deleted files in bases, dictionaries, old commits and stray packs",
    )
    rewriting.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    if args.purge and args.paths:
        args.parser.error("--purge works on the whole store; name the store or its mount point, and no PATH")
    if args.purge:
        warn_if_slow(PROG)
    return rewriting.run("compact", args, purge=args.purge)
