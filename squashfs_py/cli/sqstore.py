"""`sqstore`. Each subcommand is a module with `add_arguments(parser)` and `run(args) -> int`."""

import sys
from collections.abc import Sequence
from importlib import import_module

from sqcodecs import console

from ..errors import DamagedError, StoreError

PROG = "sqstore"
FAILED = 1
INCOMPLETE = 3  # finished, but some files were skipped or are damaged

_COMMANDS = {
    "stats": "show where the bytes are",
    "ls": "list files",
    "cat": "print files",
    "extract": "copy files out, into a folder or a tar stream",
    "check": "verify every name and every byte",
    "repair": "rebuild a damaged store from what is sound",
    "compact": "return the space of deleted data",
    "recompress": "encode everything again, under another profile",
}
_EXAMPLES = """
    sqstore stats store/
    sqstore ls -l store/ docs
    sqstore cat store/ docs/index.md
    sqstore extract store/ copy/
    sqstore recompress store/ --profile max
"""


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    return console.run(PROG, lambda: _dispatch(words), (StoreError,))


def warn(text: str) -> None:
    console.warn(PROG, text)


def _dispatch(words: list[str]) -> int:
    parser = console.Parser(
        prog=PROG, description="Read and look after a store without mounting it.", examples=_EXAMPLES
    )
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True, prog=PROG)
    named = [name for name in words[:1] if name in _COMMANDS]
    wants_completion = any(word.startswith("--completion") for word in words)
    for name in named or _COMMANDS:
        summary = _COMMANDS[name]
        if not (named or wants_completion):  # loading them all would slow each start
            commands.add_parser(name, help=summary)
            continue
        module = import_module(f"{__package__}.{name}")
        description = f"{summary[0].upper()}{summary[1:]}."
        command = commands.add_parser(
            name, help=summary, description=description, examples=getattr(module, "EXAMPLES", "")
        )
        command.add_argument("store", metavar="STORE", help="the store's folder")
        command.set_defaults(run=module.run, parser=command)
        module.add_arguments(command)
    args = unknown = None
    if named and "--" not in words and any(word.startswith("-") for word in words):
        # Plain argparse loses an optional path that follows a flag.
        args, unknown = command.parse_known_intermixed_args(words[1:])
    if args is None or unknown:
        args = parser.parse_args(words)
    try:
        status: int = args.run(args)
    except DamagedError as error:
        if str(error).startswith(args.store):
            raise
        raise DamagedError(f"{args.store}: {error}; run `sqstore repair {args.store}`") from None
    return status
