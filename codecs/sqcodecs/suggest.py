"""The message for a mistyped name."""

from collections.abc import Iterable
from difflib import get_close_matches


def unknown(kind: str, typed: str, choices: Iterable[str]) -> str:
    names = list(choices)
    close = get_close_matches(typed.strip().lower(), names, n=1)
    way_out = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(names)}"
    return f"unknown {kind} {typed!r}; {way_out}"
