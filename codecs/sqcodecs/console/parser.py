"""An argument parser whose errors are one helpful line."""

import argparse
import re
import sys
from collections.abc import Iterable
from typing import Any, NoReturn

from ..version import VERSION
from .subcommands import subcommands
from .text import printable

WRONG_USAGE = 2


class Parser(argparse.ArgumentParser):
    """Adds `--version` and `--completion`; `examples` ends the help. `add_parser` takes `examples` too."""

    def __init__(self, *args: Any, examples: str = "", **options: Any) -> None:
        options.setdefault("allow_abbrev", False)  # or each new option could break somebody's script
        super().__init__(*args, **options)
        self._examples = examples
        if " " not in self.prog:  # a subcommand's name follows that of its command
            self.add_argument("--version", action="version", version=f"%(prog)s {VERSION}")
            self.add_argument(
                "--completion",
                action=_PrintCompletion,
                choices=("bash", "zsh"),
                default=argparse.SUPPRESS,
                help="print the completion script for this shell and exit",
            )

    def format_help(self) -> str:
        if not self._examples:
            return super().format_help()
        from textwrap import dedent, indent

        return f"{super().format_help()}\nexamples:\n{indent(dedent(self._examples).strip(), '  ')}\n"

    def parse_args(self, args: Iterable[str] | None = None, namespace: Any = None) -> Any:
        words = list(sys.argv[1:] if args is None else args)
        self._refuse_unknown_options(words)
        parsed, extra = self.parse_known_args(words, namespace)
        if extra:
            parser: argparse.ArgumentParser = self
            for word in words:
                parser = subcommands(parser).get(word, parser)
            # argparse fills a list of names only up to the next option.
            places = parser._get_positional_actions()
            lists = [each.dest for each in places if each.nargs in ("*", "+") and len(places) == 1]
            end = extra.index("--") if "--" in extra else len(extra)
            if not lists or any(word.startswith("-") and word != "-" for word in extra[:end]):
                parser.error(f"unrecognized arguments: {' '.join(extra)}")
            setattr(parsed, lists[0], getattr(parsed, lists[0]) + extra[:end] + extra[end + 1 :])
        return parsed

    def parse_known_args(self, args: Iterable[str] | None = None, namespace: Any = None) -> Any:
        """Where `-5` is a flag, argparse would never take it for an option's value. So we join the two."""
        words: list[str] = []
        for word in sys.argv[1:] if args is None else args:
            if (
                re.fullmatch(r"-[\d.]+", word)
                and words
                and "--" not in words
                and self._wants_value(words[-1])
            ):
                words[-1] += f"={word}" if words[-1].startswith("--") else word
            else:
                words.append(word)
        return super().parse_known_args(words, namespace)

    def _wants_value(self, word: str) -> bool:
        options = [word] if not re.fullmatch(r"-\w+", word) else [f"-{letter}" for letter in word[1:]]
        *flags, last = [self._option_string_actions.get(option) for option in options]
        return last is not None and last.nargs is None and all(flag and flag.nargs == 0 for flag in flags)

    def error(self, message: str) -> NoReturn:
        way_out = "" if "; " in message else f"; see '{self.prog} --help'"
        self.exit(WRONG_USAGE, f"{self.prog}: {printable(message)}{way_out}\n")

    def _refuse_unknown_options(self, words: list[str]) -> None:
        """Look before parsing: argparse would first complain of what the mistake made it misread."""
        for position, word in enumerate(words):
            if word == "--":
                return
            command = subcommands(self).get(word)
            if isinstance(command, Parser):
                command._refuse_unknown_options(words[position + 1 :])
                return
            option = word.partition("=")[0]
            if option.startswith("--") and " " not in word and option not in self._option_string_actions:
                from difflib import get_close_matches

                close = get_close_matches(option.lower(), self._option_string_actions, n=1, cutoff=0.7)
                self.error(f"unknown option {option!r}" + (f"; did you mean {close[0]!r}?" if close else ""))

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        if action.choices is not None and value not in action.choices:
            from ..suggest import unknown

            is_command = isinstance(action, argparse._SubParsersAction)
            kind = "command" if is_command else action.dest.replace("_", " ")
            self.error(unknown(kind, str(value), map(str, action.choices)))


class _PrintCompletion(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, _: Any, shell: Any, option: Any = None) -> None:
        from .completion import script

        print(script(parser, shell))
        parser.exit()
