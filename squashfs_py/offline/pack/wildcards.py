"""Git's wildcards, as regular expressions that cannot backtrack without bound."""

import re

_CLASSES = {
    "alnum": "0-9A-Za-z",
    "alpha": "A-Za-z",
    "blank": r" \t",
    "cntrl": r"\x00-\x1f\x7f",
    "digit": "0-9",
    "graph": "!-~",
    "lower": "a-z",
    "print": " -~",
    "punct": r"!-/:-@\[-`{-~",
    "space": r" \t\n\r",
    "upper": "A-Z",
    "xdigit": "0-9A-Fa-f",
}
_TOKEN = re.compile(r"\*+|\\.|.", re.DOTALL)
_CLASS = re.compile(r"\[:([^\]]*):\]")

_Name = list[str]  # what lies before, between and after its stars


def compile_glob(glob: str) -> re.Pattern[str]:
    """For `fullmatch` on a path. Raises ValueError if `glob` is malformed."""
    runs: list[list[_Name]] = [[]]  # what lies before, between and after each `**`
    for name in _names(glob):
        if name is None:
            runs.append([])
        else:
            runs[-1].append(name)
    parts = ["".join(_join(name, "[^/]") + "/" for name in run) for run in runs]
    return re.compile(_join(parts, "(?:[^/]*+/)").removesuffix("/"))


def _join(parts: list[str], filler: str) -> str:
    """Any number of `filler` between the parts. For all but the last, the first place that fits is the best."""
    if len(parts) == 1:
        return parts[0]
    first, *middle, last = parts
    return first + "".join(f"(?>{filler}*?{part})" for part in middle) + f"{filler}*{last}"


def _names(glob: str) -> list[_Name | None]:
    """None stands for any number of folders."""
    names: list[_Name | None] = []
    name = [""]
    at = 0
    while token := _TOKEN.match(glob, at):
        text, at = token[0], token.end()
        if text.startswith("**") and name == [""] and glob.startswith("/", at):
            names.append(None)
            at += 1
        elif text.startswith("*"):
            if len(text) > 1 and name == [""] and glob[at : at + 2] in ("", "\\/"):
                names.append(None)
            name.append("")
        elif text in ("/", "\\/"):
            names.append(name)
            name = [""]
        elif text == "[":
            expression, at = _bracket(glob, at)
            name[-1] += expression
        elif text == "\\":
            raise ValueError("it ends in a backslash")
        else:
            name[-1] += "[^/]" if text == "?" else re.escape(text[-1])
    return [*names, name]


def _bracket(glob: str, at: int) -> tuple[str, int]:
    """From after a `[`: the expression, and the place after the `]`."""
    is_negated = glob.startswith(("!", "^"), at)
    at += is_negated
    members = low = ""
    while not (members and glob.startswith("]", at)):
        if named := _CLASS.match(glob, at):
            if named[1] not in _CLASSES:
                raise ValueError(f"there is no class {named[0]}")
            members, low, at = members + _CLASSES[named[1]], "", named.end()
        elif low and glob.startswith("-", at) and not glob.startswith("-]", at):
            high, at = _member(glob, at + 1)
            members += f"{re.escape(low)}-{re.escape(high)}" if low <= high else ""
            low = ""
        else:
            low, at = _member(glob, at)
            members += re.escape(low)
    return f"(?!/)[{'^' * is_negated}{members}]", at + 1


def _member(glob: str, at: int) -> tuple[str, int]:
    at += glob.startswith("\\", at)
    if at >= len(glob):
        raise ValueError("a bracket is not closed")
    return glob[at], at + 1
