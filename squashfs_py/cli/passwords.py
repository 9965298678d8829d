"""How a command gets the store's password."""

import argparse

from ..crypto.password import Password

_OPTION = "--password-file"


def add_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        _OPTION,
        metavar="FILE",
        help="for an encrypted store (default: SQ_PASSWORD_FILE, SQ_PASSWORD_COMMAND or SQ_PASSWORD, or ask)",
    )


def from_arguments(file: str | None, *, encrypt: bool = False, option: str = _OPTION) -> Password:
    return Password(file=file, encrypt=encrypt, option=option, is_command=True)
