"""`sqstore recompress`."""

import argparse

from sqcodecs import console

from . import rewriting
from .slow_path import warn_if_slow
from .sqstore import PROG

EXAMPLES = """
    sqstore recompress store/ --profile max            after Ctrl-C, run it again to go on
    sqstore recompress store/ logs --codec lz4         only that folder
    sqstore recompress store/ --profile default --force
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("paths", metavar="PATH", nargs="*", help="only these files and folders")
    add("--profile", type=console.profile_argument, help="fast, default, small or max")
    add(
        "--codec", type=console.codec_argument, metavar="NAME", help="use this one algorithm (see `sqz list`)"
    )
    add("--force", action="store_true", help="plan anew even the files that have this profile already")
    rewriting.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    if not args.profile and not args.codec:
        args.parser.error(
            "say what to recompress to; give --profile fast, default, small or max, or --codec NAME"
        )
    warn_if_slow(PROG)
    codec = args.codec and args.codec.name
    return rewriting.run("recompress", args, profile=args.profile, codec=codec, force=args.force)
