"""The message for a mistyped name."""

from collections.abc import Iterable
from difflib import get_close_matches

_KNOWN_AS = {"gzip": "deflate", "gz": "deflate", "zlib": "deflate", "zip": "deflate", "xz": "lzma"}


def unknown(kind: str, typed: str, choices: Iterable[str]) -> str:
    names = list(choices)
    word = typed.strip().lower()
    close = [_KNOWN_AS[word]] if _KNOWN_AS.get(word) in names else get_close_matches(word, names, n=1)
    way_out = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(names)}"
    return f"unknown {kind} {typed!r}; {way_out}"
