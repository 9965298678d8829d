"""Completion scripts for shells."""

from argparse import ArgumentParser

import shtab

from ..policy import PROFILES
from ..registry import CODECS
from .arguments import codec_argument, profile_argument
from .subcommands import subcommands


def script(parser: ArgumentParser, shell: str) -> str:
    """Changes `parser`, which must not parse anything afterwards."""
    _add_hints(parser)
    return str(shtab.complete(parser, shell))


def _add_hints(parser: ArgumentParser) -> None:
    for action in parser._actions:
        if action.type is codec_argument:
            action.choices = [codec.name for codec in CODECS]
        elif action.type is profile_argument:
            action.choices = PROFILES
        elif action.type is None and action.choices is None and action.nargs != 0:
            vars(action).setdefault("complete", shtab.FILE)  # free text is nearly always a path
    for command in subcommands(parser).values():
        _add_hints(command)
