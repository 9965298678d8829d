"""`sqz compress`."""

import sys
from argparse import ArgumentParser, Namespace

from .. import console
from ..frame.header import MAX_NAME
from ..operations.compress import compress
from ..operations.job import Job
from ..output.names import compressed_path
from ..policy import Policy
from . import shared

EXAMPLES = """
    sqz compress notes.txt                  # makes notes.txt.sq, and keeps notes.txt
    sqz compress notes.txt -a huffman -o h.sq
    sqz compress notes.txt -a lzw --level 12 -o w.sq
    sqz compress project --profile max      # a directory, as one file
    pg_dump shop | sqz compress --name shop.sql -o shop.sq
"""


def add_arguments(parser: ArgumentParser) -> None:
    shared.add_input(parser, "a file or a directory")
    parser.add_argument(
        "-a",
        "--algorithm",
        type=console.codec_argument,
        metavar="NAME",
        help="one from 'sqz list' (default: the best for each block)",
    )
    parser.add_argument("--level", type=int, metavar="N", help="with -a: its level, such as lzw's code width")
    shared.add_profile(parser)
    shared.add_output(parser, "INPUT.sq")
    parser.add_argument("--name", help="the original name to store (default: that of INPUT)")
    shared.add_jobs(parser)
    shared.add_json(parser)


def run(args: Namespace) -> int:
    if args.level is not None:
        if not args.algorithm:
            args.parser.error("--level belongs to one algorithm; name that with -a")
        try:
            args.algorithm = args.algorithm.at_level(args.level)
        except ValueError as error:
            args.parser.error(str(error))
    source = shared.source_of(args)
    output = shared.output_of(args, source)
    if output is None:
        output = compressed_path(args.input)
    if not isinstance(output, str) and sys.stdout.isatty() and not args.force:
        args.parser.error("compressed data is not for a terminal; redirect it, or name a file with -o")
    if args.name and len(args.name.encode(errors="replace")) > MAX_NAME:
        args.parser.error(f"--name holds at most {MAX_NAME} bytes")
    if args.algorithm:
        shared.warn_if_slow([args.algorithm])
    skipped = shared.Skipped()
    job = Job(
        Policy(args.profile, args.algorithm),
        args.jobs,
        args.force,
        progress=lambda total: console.progress("compressing", total),
        skip=skipped,
    )
    outcome = compress(source, output, job, args.name)
    if not args.algorithm:
        shared.warn_if_slow(shared.codecs_of(outcome))
    if args.json:
        console.print_json(shared.document(outcome) | {"output": outcome.output, "skipped": skipped})
    elif outcome.output and not args.quiet:
        sizes = f"{console.format_size(outcome.size)} -> {console.format_size(outcome.stored_size)}"
        ratio = outcome.size / outcome.stored_size
        print(f"{console.printable(outcome.output)}: {sizes} ({ratio:.2f}x, {outcome.tally.algorithm})")
    return skipped.status
