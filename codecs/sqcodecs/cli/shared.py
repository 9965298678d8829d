"""Options and messages that several subcommands have."""

import os
import sys
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterable
from contextlib import suppress
from typing import BinaryIO

from .. import console
from ..frame.wire import Sink, Source
from ..operations.job import Outcome
from ..registry import Codec, by_name
from . import PROG

SOME_SKIPPED = 3
STDIN = ("-", "/dev/stdin")
STDOUT = ("-", "/dev/stdout")
SLOW_PATH = "the C modules are missing, so this is the slow path; reinstall with a C compiler at hand"


def add_input(parser: ArgumentParser, meaning: str, name: str = "INPUT") -> None:
    parser.add_argument("input", metavar=name, nargs="?", help=f"{meaning}; - or none reads standard input")


def add_profile(parser: ArgumentParser) -> None:
    parser.add_argument(
        "-p",
        "--profile",
        type=console.profile_argument,
        default="default",
        metavar="fast|default|small|max",
        help="how hard to try",
    )


def add_jobs(parser: ArgumentParser) -> None:
    parser.add_argument(
        "-j", "--jobs", type=console.jobs_argument, metavar="N", help="threads (default: one for each core)"
    )


def add_json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON document")


def size_argument(text: str) -> int:
    try:
        return console.parse_size(text)
    except ValueError as error:
        raise ArgumentTypeError(str(error)) from None


def source_of(args: Namespace) -> str | Source:
    if args.input not in (None, *STDIN):
        return str(args.input)
    if sys.stdin is None or (args.input is None and sys.stdin.isatty()):
        args.parser.error("name the input, or pipe it in")
    return _blocking(sys.stdin.buffer)


def output_of(args: Namespace, source: str | Source) -> str | Sink | None:
    """None where the output goes to its usual place, beside the input."""
    if args.output == "":
        args.parser.error("the name of the output is empty")
    if args.output in STDOUT or (args.output is None and not isinstance(source, str)):
        if args.json or sys.stdout is None:
            args.parser.error("standard output is closed or taken by --json; name a file with -o")
        return _blocking(sys.stdout.buffer)
    return None if args.output is None else str(args.output)


def _blocking(stream: BinaryIO) -> BinaryIO:
    """Some parents leave a pipe non-blocking, and a pause in it would then pass for its end."""
    with suppress(OSError):
        os.set_blocking(stream.fileno(), True)
    return stream


class Skipped(list[str]):
    """Warns of each path that is left out, and remembers it."""

    def __call__(self, error: OSError) -> None:
        self.append(os.fsdecode(error.filename))
        console.warn(PROG, f"{self[-1]}: skipped: {error.strerror}")

    @property
    def status(self) -> int:
        return SOME_SKIPPED if self else 0


def warn_if_slow(codecs: Iterable[Codec]) -> None:
    from ..slow_path import runs_in_python

    if any(map(runs_in_python, codecs)):
        console.warn(PROG, SLOW_PATH)


def codecs_of(outcome: Outcome) -> list[Codec]:
    return [by_name(method.rpartition("+")[2]) for method in outcome.tally.methods]


def document(outcome: Outcome) -> dict[str, object]:
    return {
        "algorithm": outcome.tally.algorithm,
        "methods": outcome.tally.methods,
        "name": outcome.header.name,
        "kind": "directory" if outcome.header.is_directory else "file",
        "size": outcome.size,
        "stored_size": outcome.stored_size,
        "ratio": round(outcome.size / max(outcome.stored_size, 1), 3),
    }
