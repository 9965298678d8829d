"""What the commands that change passwords share."""

import argparse

from sqcodecs import console

from ...crypto.keyring import Slot
from ...crypto.password import Password

_OPTION = "--new-password-file"


def add_arguments(parser: argparse.ArgumentParser, *, takes_new: bool) -> None:
    if takes_new:
        parser.add_argument(
            _OPTION,
            metavar="FILE",
            help="(default: SQ_NEW_PASSWORD_FILE, SQ_NEW_PASSWORD_COMMAND or SQ_NEW_PASSWORD, or ask)",
        )
    parser.add_argument("--json", action="store_true", help="print the outcome as JSON")


def new_password(args: argparse.Namespace) -> Password:
    return Password(file=args.new_password_file, option=_OPTION, variable="SQ_NEW_PASSWORD", is_command=True)


def report(args: argparse.Namespace, **changes: Slot) -> int:
    if args.json:
        console.print_json({verb: slot.name for verb, slot in changes.items()})
    else:
        print(", ".join(f"{verb} the password {slot.name}" for verb, slot in changes.items()))
    return 0
