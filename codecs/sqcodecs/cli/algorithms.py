"""`sqz list`."""

from argparse import ArgumentParser, Namespace

from .. import console
from ..registry import CODECS, Codec
from ..slow_path import is_own, runs_in_python
from . import shared

EXAMPLES = """
    sqz list
    sqz list --json
"""


def add_arguments(parser: ArgumentParser) -> None:
    shared.add_json(parser)


def run(args: Namespace) -> int:
    rows = [(codec.name, codec.id, _implementation(codec), codec.summary) for codec in CODECS]
    header = ("name", "id", "implementation", "summary")
    if args.json:
        algorithms = [dict(zip(header, row, strict=True)) for row in rows]
        console.print_json({"algorithms": algorithms, "slow_path": any(map(runs_in_python, CODECS))})
    else:
        print(console.table(rows, header), flush=True)
        shared.warn_if_slow(CODECS)
    return 0


def _implementation(codec: Codec) -> str:
    if not is_own(codec):
        return "library"
    if not runs_in_python(codec):
        return "C"
    from ..study.measure import is_available

    return "Python" if is_available(codec) else "unavailable"
