"""`sqz trace`: the range coder as a tool. See docs/range-coder.md."""

import argparse
import sys
from typing import Any

_EXAMPLES = """
examples:
  sqz trace encode notes.txt -o notes.rc --radix 255 --offset 1 --range 1
  sqz trace check notes.txt --offset 1 --decoder './my-decoder {size}'
  sqz trace compare notes.txt my-decoder.log --offset 1
"""

# Option, field of Parameters, help. The defaults are left to Parameters, which `sqz` need not load to start.
_PARAMETERS = (
    ("--radix", "radix", "what range and fraction are multiplied by, 2 to 256 (default: 256)"),
    ("--offset", "offset", "what is subtracted from each byte (default: 0)"),
    ("--range", "initial_range", "the initial range (default: 0x10000000)"),
    ("--threshold", "threshold", "bytes are read while the range is below this (default: 0x01000000)"),
    (
        "--initial-bytes",
        "initial_bytes",
        "bytes read at the start (default: enough to span the initial range)",
    ),
    ("--initial-count", "initial_count", "both counts of a new context (default: 1)"),
    ("--increment", "increment", "what a bit adds to its count (default: 1)"),
    ("--limit", "limit", "both counts are halved once their sum passes this (default: 255)"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.epilog = _EXAMPLES
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)

    encode = _add_action(actions, "encode", "write the code that makes the decoder give INPUT")
    _add_output(encode)

    decode = _add_action(actions, "decode", "simulate the decoder on the code in INPUT", takes_message=False)
    decode.add_argument("--size", type=_number, required=True, metavar="N", help="how many bytes to decode")
    decode.add_argument("--steps", action="store_true", help="print the decoder's trace, not the bytes")
    _add_output(decode)

    check = _add_action(actions, "check", "encode INPUT, decode it again, and compare")
    _add_decoder(check)

    show = _add_action(actions, "show", "print the state at each bit of INPUT")
    show.add_argument("--side", choices=("encoder", "decoder"), default="encoder", help="default: encoder")
    show.add_argument("--code", metavar="FILE", help="trace the decoder on this code, not on the encoder's")

    compare = _add_action(actions, "compare", "name the first step at which a decoder's trace departs")
    compare.add_argument("trace", metavar="TRACE", help="what your decoder logged for the code of INPUT")
    compare.add_argument(
        "--hex",
        type=_columns,
        default=[],
        metavar="COLUMNS",
        help="hexadecimal without 0x, as in range,split",
    )

    shrink = _add_action(actions, "shrink", "cut an INPUT that fails the check down to a smallest that does")
    _add_decoder(shrink)
    _add_output(shrink)


def run(args: argparse.Namespace) -> int:
    from ..rangecoder import ParameterError, Parameters
    from . import trace_actions

    values = {field: value for _, field, _ in _PARAMETERS if (value := getattr(args, field)) is not None}
    if conflict := _conflict(args):
        args.action_parser.error(conflict)
    try:
        return trace_actions.run(args, Parameters(**values))
    except ParameterError as error:
        args.action_parser.error(str(error))
        raise


def _conflict(args: argparse.Namespace) -> str | None:
    given = vars(args).get
    if given("pairs") and given("decoder"):
        return "--decoder must print bytes, and --pairs has none; log its steps and use 'sqz trace compare'"
    if given("pairs") and args.order:
        return "--pairs names each context itself; leave out --order"
    if given("steps") and args.output:
        return "--steps prints on standard output; leave out -o"
    if args.json and given("output") == "-":
        return "--json needs standard output for itself; name a file with -o, or leave -o out"
    if args.action == "encode" and not (args.output or args.json) and sys.stdout.isatty():
        return "a code is not for a terminal; name a file with -o, or use --json"
    return None


def _add_action(actions: Any, name: str, summary: str, takes_message: bool = True) -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = actions.add_parser(name, help=summary, description=summary)
    parser.set_defaults(action_parser=parser)
    parser.add_argument("input", metavar="INPUT", help="a file, or - for standard input")
    if takes_message:
        parser.add_argument("--pairs", action="store_true", help="INPUT is text: a context and a bit a line")
    parser.add_argument("--json", action="store_true", help="print one JSON document")
    group = parser.add_argument_group("the decoder (numbers are decimal or 0x hexadecimal)")
    for option, field, text in _PARAMETERS:
        group.add_argument(option, dest=field, type=_number, metavar="N", help=text)
    group.add_argument(
        "--order", type=_number, default=0, metavar="N", help="earlier bytes in a context (default: 0)"
    )
    return parser


def _add_output(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", metavar="OUT", help="write the result to this file")
    parser.add_argument("-f", "--force", action="store_true", help="overwrite OUT")


def _add_decoder(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--decoder",
        type=_command,
        metavar="COMMAND",
        help="your decoder; gets the code on standard input or as the file {code}, and prints {size} bytes",
    )
    parser.add_argument(
        "--timeout", type=_seconds, default=10.0, metavar="SECONDS", help="for each run of it (default: 10)"
    )


def _number(text: str) -> int:
    from ..rangecoder.tracefile import parse_integer

    number = parse_integer(text.replace("_", ""))
    if number is None or number < 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number; write it like 256 or 0x100")
    return number


def _seconds(text: str) -> float:
    try:
        if 0 < float(text) <= 86400:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a timeout; give seconds, above 0 and up to 86400")


def _columns(text: str) -> list[str]:
    from ..rangecoder import Step
    from ..suggest import unknown

    names = text.lower().replace(",", " ").split()
    for name in names:
        if name not in Step._fields:
            raise argparse.ArgumentTypeError(unknown("column", name, Step._fields))
    return names


def _command(text: str) -> list[str]:
    import shlex

    try:
        if words := shlex.split(text):
            return words
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a command; write it like './decoder {{size}}'")
