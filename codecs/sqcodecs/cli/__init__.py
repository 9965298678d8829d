"""The `sqz` command. Each subcommand is a module with `add_arguments(parser)` and `run(args) -> int`."""

import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from types import FrameType, ModuleType

from .. import console
from ..console.exits import INTERRUPTED

PROG = "sqz"

_COMMANDS = {
    "compress": "compress a file, a directory or a pipe",
    "decompress": "restore what a .sq file holds",
    "which": "name the algorithm of a .sq file",
    "best": "name the algorithm that suits a file",
    "list": "list the algorithms",
    "study": "measure every algorithm on your files",
    "selftest": "round-trip every algorithm, and the archive",
    "trace": "follow a range coder bit by bit",
}
_EXAMPLES = """
    sqz compress notes.txt             # makes notes.txt.sq
    sqz compress photos --profile max  # a whole directory
    sqz decompress notes.txt.sq -o copy.txt
    sqz study ~/data --html study.html
"""


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if argv is not None:
        return console.run(PROG, lambda: _dispatch(words))
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) == signal.SIG_DFL:  # nohup ignores it on purpose
            signal.signal(number, _stop)
    try:
        status = console.run(PROG, lambda: _dispatch(words))
    except _Stopped as stop:
        os._exit(128 + stop.args[0])
    if status == INTERRUPTED:
        os._exit(status)  # output is cleaned up; a normal exit would wait for threads in slow blocks
    return status


class _Stopped(BaseException):
    """A signal asked us to end. As an exception, it removes partial output on its way up."""


def _stop(number: int, frame: FrameType | None) -> None:
    raise _Stopped(number)


def _dispatch(words: list[str]) -> int:
    parser = console.Parser(
        prog=PROG, description="Compress with the algorithm that suits the data.", examples=_EXAMPLES
    )
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    wants_completion = any(word.startswith("--completion") for word in words)
    for name, summary in _COMMANDS.items():
        if name in words[:1] or wants_completion:  # loading them all would slow each start
            module = _module(name)
            description = f"{summary[0].upper()}{summary[1:]}."
            examples = getattr(module, "EXAMPLES", "")
            module.add_arguments(
                commands.add_parser(name, help=summary, description=description, examples=examples)
            )
        else:
            commands.add_parser(name, help=summary)
    args = parser.parse_args(words)
    args.parser = commands.choices[args.command]
    status: int = _module(args.command).run(args)
    return status


def _module(command: str) -> ModuleType:
    return import_module(f"{__name__}.{'algorithms' if command == 'list' else command}")
