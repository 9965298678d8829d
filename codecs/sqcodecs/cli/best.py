"""`sqz best`."""

from argparse import ArgumentParser, Namespace

from .. import console
from ..frame.wire import Discard
from ..operations.compress import compress
from ..operations.job import Job
from ..policy import Policy
from . import shared

EXAMPLES = """
    sqz best notes.txt                 # what 'sqz compress' would pick
    sqz best notes.txt --profile max   # the smallest, however slow
"""


def add_arguments(parser: ArgumentParser) -> None:
    shared.add_input(parser, "a file or a directory", "FILE")
    shared.add_profile(parser)
    shared.add_jobs(parser)
    shared.add_json(parser)


def run(args: Namespace) -> int:
    skipped = shared.Skipped()
    job = Job(
        Policy(args.profile),
        args.jobs,
        progress=lambda total: console.progress("trying", total),
        skip=skipped,
    )
    outcome = compress(shared.source_of(args), Discard(), job)
    shared.warn_if_slow(shared.codecs_of(outcome))
    if args.json:
        console.print_json(shared.document(outcome))
    else:
        print(outcome.tally.algorithm)
    return skipped.status
