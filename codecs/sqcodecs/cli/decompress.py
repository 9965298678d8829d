"""`sqz decompress`."""

import os
from argparse import SUPPRESS, ArgumentParser, Namespace

from .. import console
from ..frame.wire import Discard
from ..operations.decompress import decompress
from ..operations.job import Job
from ..output.names import SUFFIX
from . import inputs, shared

EXAMPLES = """
    sqz decompress notes.txt.sq            # beside it, under its original name
    sqz decompress project.sq -o /tmp/project
    sqz decompress -c shop.sq | psql shop
    sqz decompress --test *.sq
"""


def add_arguments(parser: ArgumentParser) -> None:
    inputs.add_arguments(parser, ".sq files", "the original name, beside INPUT")
    add_own_arguments(parser)
    parser.add_argument("-d", "--decompress", action="store_true", help=SUPPRESS)  # tar -I adds it
    parser.add_argument("-n", "--no-name", action="store_true", help="name the output INPUT without .sq")


def add_own_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("-t", "--test", action="store_true", help="decode and check it, but write nothing")
    parser.add_argument(
        "--max-size", type=shared.size_argument, metavar="SIZE", help="refuse to decode more, such as 512M"
    )


def run(args: Namespace) -> int:
    if args.test and args.output is not None:
        args.parser.error("--test writes nothing; leave out -o and -c")
    args.inputs = [_with_suffix(path) for path in args.inputs]
    return inputs.run(args, _decompress)


def _with_suffix(path: str) -> str:
    is_implied = path != "-" and not os.path.lexists(path) and os.path.isfile(path + SUFFIX)
    return path + SUFFIX if is_implied else path


def _decompress(args: Namespace, job: Job) -> inputs.Result:
    source = shared.source_of(args)
    if not isinstance(source, str) and os.isatty(0) and not args.force:
        args.parser.error("compressed data does not come from a terminal; name a file, or pipe it in")
    output = Discard() if args.test else shared.output_of(args, source)
    job = job._replace(
        max_size=args.max_size,
        progress=lambda total: console.progress("decompressing", total),
        uses_stored_name=not args.no_name,
        copies_other_data=args.force and not isinstance(output, str | Discard | None),
    )
    outcome = decompress(source, output, job)
    shared.warn_if_slow(shared.codecs_of(outcome))
    name, size = console.printable(outcome.output or args.input or "-"), console.format_size(outcome.size)
    summary = f"{name}: ok ({size})" if args.test else f"{name}: {size}"
    return inputs.Result(outcome.output, summary, shared.document(outcome) | {"output": outcome.output})
