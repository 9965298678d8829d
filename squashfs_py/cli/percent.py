"""The flag `--parity`."""

import argparse

from ..host.parity.percent import DEFAULT_PERCENT, MAX_PERCENT, parse_percent

PARITY_HELP = f"0 to {MAX_PERCENT}, to heal bad sectors (default: its own, or {DEFAULT_PERCENT})"


def percent_argument(text: str) -> int:
    try:
        return parse_percent(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
