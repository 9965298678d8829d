"""`sqz compress`."""

import sys
from argparse import SUPPRESS, ArgumentParser, Namespace

from .. import console
from ..frame.header import MAX_NAME
from ..operations.compress import compress
from ..operations.job import Job
from ..output.names import compressed_path
from ..policy import Policy
from . import decompress, inputs, shared

EXAMPLES = """
    sqz compress notes.txt                  # makes notes.txt.sq, and keeps notes.txt
    sqz compress notes.txt -a huffman -o h.sq
    sqz compress notes.txt -a lzw --level 12 -o w.sq
    sqz compress project --profile max      # a directory, as one file
    pg_dump shop | sqz compress --name shop.sql -o shop.sq
    sqz compress --rm *.log                 # each on its own, and remove it
"""
# The levels of gzip and zstd.
_PROFILE_FLAGS = {"fast": range(1, 3), "default": range(3, 9), "max": range(9, 20)}


def add_arguments(parser: ArgumentParser) -> None:
    inputs.add_arguments(parser, "files or directories", "INPUT.sq")
    parser.add_argument(
        "-a",
        "--algorithm",
        type=console.codec_argument,
        metavar="NAME",
        help="one from 'sqz list' (default: the best for each block)",
    )
    parser.add_argument("--level", type=int, metavar="N", help="with -a: its level, such as lzw's code width")
    shared.add_profile(parser)
    add = parser.add_argument
    add("--fast", dest="profile", action="store_const", const="fast", help="-p fast; so are -1 and -2")
    add("--best", dest="profile", action="store_const", const="max", help="-p max; so are -9 to -19")
    for profile, levels in _PROFILE_FLAGS.items():
        flags = (f"-{level}" for level in levels)
        add(*flags, dest="profile", action="store_const", const=profile, help=SUPPRESS)
    add("--name", help="the original name to store (default: that of INPUT)")
    add("-n", "--no-name", dest="name", action="store_const", const="", help="store none")
    add("-d", "--decompress", action="store_true", help="decompress instead, to INPUT without .sq")
    add("-N", "--stored-name", action="store_true", help="with -d: to the stored name")
    decompress.add_own_arguments(parser)


def run(args: Namespace) -> int:
    if args.decompress or args.test:
        args.no_name = not args.stored_name
        return decompress.run(args)
    if args.max_size is not None:
        args.parser.error("--max-size belongs to decompressing; add -d")
    if args.level is not None:
        if not args.algorithm:
            args.parser.error("--level belongs to one algorithm; name that with -a")
        try:
            args.algorithm = args.algorithm.at_level(args.level)
        except ValueError as error:
            args.parser.error(str(error))
    if args.name and len(args.name.encode(errors="replace")) > MAX_NAME:
        args.parser.error(f"--name holds at most {MAX_NAME} bytes")
    if args.algorithm:
        shared.warn_if_slow([args.algorithm])
    return inputs.run(args, _compress)


def _compress(args: Namespace, job: Job) -> inputs.Result:
    source = shared.source_of(args)
    output = shared.output_of(args, source)
    if output is None:
        output = compressed_path(args.input)
    if not isinstance(output, str) and sys.stdout.isatty() and not args.force:
        args.parser.error("compressed data is not for a terminal; redirect it, or name a file with -o")
    skipped = shared.Skipped()
    job = job._replace(
        policy=Policy(args.profile, args.algorithm),
        progress=lambda total: console.progress("compressing", total),
        skip=skipped,
    )
    outcome = compress(source, output, job, args.name)
    if not args.algorithm:
        shared.warn_if_slow(shared.codecs_of(outcome))
    name = console.printable(outcome.output or args.input or "-")
    sizes = f"{console.format_size(outcome.size)} -> {console.format_size(outcome.stored_size)}"
    summary = f"{name}: {sizes} ({outcome.size / outcome.stored_size:.2f}x, {outcome.tally.algorithm})"
    document = shared.document(outcome) | {"output": outcome.output, "skipped": skipped}
    return inputs.Result(outcome.output, summary, document, skipped.status)
