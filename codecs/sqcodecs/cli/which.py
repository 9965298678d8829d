"""`sqz which`."""

from argparse import ArgumentParser, Namespace

from .. import console
from ..operations.decompress import inspect
from ..operations.job import Job, Outcome
from . import shared

EXAMPLES = """
    sqz which notes.txt.sq      # the algorithm that holds most of it
    sqz which -l project.sq     # each file of a directory
"""


def add_arguments(parser: ArgumentParser) -> None:
    shared.add_input(parser, "a .sq file")
    parser.add_argument("-l", "--long", action="store_true", help="show each file's name, size and methods")
    shared.add_json(parser)


def run(args: Namespace) -> int:
    outcome = inspect(shared.source_of(args), Job(progress=lambda total: console.progress("reading", total)))
    if args.json:
        console.print_json(_document(outcome))
    elif args.long:
        files = {outcome.header.name: outcome.tally} if outcome.files is None else outcome.files
        rows = [
            (", ".join(tally.methods) or "raw", console.format_size(tally.size), path)
            for path, tally in files.items()
        ]
        print(console.table(rows, ("method", "size", "name")))
    else:
        print(outcome.tally.algorithm)
    return 0


def _document(outcome: Outcome) -> dict[str, object]:
    document = shared.document(outcome)
    if outcome.files is not None:
        document["files"] = [
            {"path": path, "size": tally.size, "algorithm": tally.algorithm}
            for path, tally in outcome.files.items()
        ]
    return document
