"""What users of tar and rsync mean by a pattern, in the words of gitignore."""

import os
import re
from contextlib import suppress
from itertools import accumulate


def of_argument(glob: str) -> list[str]:
    """Further readings of a pattern on the command line, which may be a name that the shell completed."""
    return [_rsync_folder(glob), glob.rstrip(" \t"), re.sub(r"([\[\\ ])", r"\\\1", glob)]


def of_path(glob: str, folder: str | None) -> list[str]:
    """Readings of `./a` and `a//b`, and of a path that leads through the source, if that is `folder`."""
    if "/" not in glob.rstrip("/"):
        return [glob.rstrip("/") + "/"] if glob.endswith("//") else []
    names = glob.split("/")
    tails = [names]
    if folder is not None:
        names = os.path.expanduser(glob).split("/")
        if depth := _depth_of_source(names, folder):
            tails.append(names[depth:])
    paths = (os.path.normpath("/".join(tail).strip("/")) for tail in tails)
    slash = "/" if glob.endswith(("/", "/.")) else ""
    return [f"/{path}{slash}" for path in paths if path != "."]


def at_any_depth(glob: str) -> str | None:
    """What tar and rsync make of `a/b` and `*/b`, which gitignore holds to the top."""
    if "/" not in glob.rstrip("/") or glob.startswith(("/", "./", "../", "~", "**/", "!", "#", "- ", "+ ")):
        return None
    return f"**/{glob.removeprefix('*/')}"


def of_rsync_rules(lines: list[str]) -> list[str]:
    """Adds the meaning of lines that start with `- ` or `+ `. Beside a `+ `, the first match decides."""
    if any(line.startswith("+ ") for line in lines):
        lines = lines[::-1]
    result = []
    for line in lines:
        result.append(line)
        if line.startswith(("- ", "+ ")):
            glob = _rsync_folder(line[2:])
            sign = "!" if line[0] == "+" else ""
            result.append(sign + (glob if glob.startswith("/") else f"**/{glob}"))
            if line[0] == "+" and line.endswith("/***"):
                result.append(result[-1] + "**")
    return result


def _rsync_folder(glob: str) -> str:
    return glob.removesuffix("***") if glob.endswith("/***") else glob


def _depth_of_source(names: list[str], folder: str) -> int:
    """How many of the first names spell `folder`: as a path to it, or as the end of the path given.

    None do if the source has that path inside it too, as `django/django`: then gitignore's reading stands.
    """
    given, absolute = os.path.normpath(folder), os.path.abspath(folder)
    for depth, start in enumerate(accumulate(names[:-1], lambda path, name: f"{path}/{name}"), 1):
        relative = os.path.normpath(start.lstrip("/"))
        is_source = (f"/{given}".endswith(f"/{relative}") and relative != ".") or f"/{relative}" == absolute
        with suppress(OSError):
            is_source = is_source or os.path.samefile(start, folder)
        if is_source and (relative.startswith("..") or not os.path.isdir(os.path.join(folder, relative))):
            return depth
    return 0
