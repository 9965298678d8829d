"""`sqz decompress`."""

from argparse import ArgumentParser, Namespace

from .. import console
from ..frame.wire import Discard
from ..operations.decompress import decompress
from ..operations.job import Job
from . import shared

EXAMPLES = """
    sqz decompress notes.txt.sq            # beside it, under its original name
    sqz decompress project.sq -o /tmp/project
    sqz decompress -c shop.sq | psql shop
    sqz decompress --test backup.sq
"""


def add_arguments(parser: ArgumentParser) -> None:
    shared.add_input(parser, "a .sq file")
    shared.add_output(parser, "the original name, beside INPUT")
    parser.add_argument("-t", "--test", action="store_true", help="decode and check it, but write nothing")
    parser.add_argument(
        "--max-size", type=shared.size_argument, metavar="SIZE", help="refuse more content, such as 512M"
    )
    shared.add_jobs(parser)
    shared.add_json(parser)


def run(args: Namespace) -> int:
    if args.test and args.output is not None:
        args.parser.error("--test writes nothing; leave out -o and -c")
    source = shared.source_of(args)
    job = Job(
        jobs=args.jobs,
        force=args.force,
        max_size=args.max_size,
        progress=lambda total: console.progress("decompressing", total),
    )
    outcome = decompress(source, Discard() if args.test else shared.output_of(args, source), job)
    shared.warn_if_slow(shared.codecs_of(outcome))
    size = console.format_size(outcome.size)
    if args.json:
        console.print_json(shared.document(outcome) | {"output": outcome.output})
    elif args.test and not args.quiet:
        print(f"{console.printable(args.input or '-')}: ok ({size})")
    elif outcome.output and not args.quiet:
        print(f"{console.printable(outcome.output)}: {size}")
    return 0
