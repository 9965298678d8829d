"""The `sqz` command. Each subcommand is a module with `add_arguments(parser)` and `run(args) -> int`."""

import os
import signal
import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from types import FrameType, ModuleType
from typing import NoReturn

from .. import console
from ..console.exits import INTERRUPTED, PIPE_CLOSED

PROG = "sqz"

_COMMANDS = {
    "compress": "compress files, directories or a pipe",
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

    Without a command it takes the flags of gzip and zstd; 'sqz compress --help' lists them.
    sqz -9 --rm *.log
    sqz -dc notes.txt.sq | less
    tar -I sqz -cf project.tar.sq project
"""
_OWN_OPTIONS = ("-h", "--help", "--version", "--completion")


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    as_gzip = _as_gzip(words)
    dispatch = partial(_dispatch, as_gzip or words)
    if argv is not None:
        return console.run(PROG, dispatch)
    for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGXCPU):
        if signal.getsignal(number) == signal.SIG_DFL:  # nohup ignores it on purpose
            signal.signal(number, _stop)
    try:
        status = console.run(PROG, dispatch)
    except _Stopped as stop:
        _end(stop.args[0], by_signal=bool(as_gzip))
    if status in (INTERRUPTED, PIPE_CLOSED):
        _end(status - 128, by_signal=bool(as_gzip))
    return status


def _as_gzip(words: list[str]) -> list[str] | None:
    """The full form of a command line that names no command. A mistyped command is not taken for a file."""
    if not words:
        is_filter = not os.isatty(0) and not os.isatty(1)
        return ["compress"] if is_filter else None
    first = words[0]
    if first in _COMMANDS or first.partition("=")[0] in _OWN_OPTIONS:
        return None
    if first == "-V":
        return ["--version"]
    if first in ("-l", "--list"):
        return ["which", "--long", *words[1:]]
    is_name = "." in first or "/" in first or os.path.lexists(first)
    return ["compress", "--quiet", *words] if is_name or first.startswith("-") else None


def _end(number: int, *, by_signal: bool) -> NoReturn:
    """Output is cleaned up by now, and a normal exit would wait for threads in slow blocks.

    Only a death by the signal ends a shell's loop at Ctrl-C, and tells tar that a closed pipe is no failure.
    """
    if by_signal:
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
    os._exit(128 + number)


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
