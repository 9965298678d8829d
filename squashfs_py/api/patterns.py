"""Which paths a call to fsspec means. Unlike in fsspec's own rules, what exists is never taken for a pattern."""

import errno
import os
import posixpath
import re
from typing import Any

from fsspec import AbstractFileSystem
from fsspec.utils import other_paths

_MAGIC = re.compile(r"[*?\[]")
_COPY_MARK = re.compile(r"\[\w\]")


def is_pattern(fs: AbstractFileSystem, path: str) -> bool:
    """`report[1].txt` is a name even once it is gone, or removing it twice would cost `report1.txt`."""
    return bool(_MAGIC.search(_COPY_MARK.sub("", _split(fs, path)[1])))


def glob(fs: AbstractFileSystem, path: Any, maxdepth: int | None = None, **options: Any) -> Any:
    """As fsspec's, below as much of `path` as exists."""
    if maxdepth is not None and maxdepth < 1:
        raise ValueError("maxdepth must be at least 1")
    detail = options.pop("detail", False)
    top, rest = _split(fs, fs._strip_protocol(path))
    if _MAGIC.search(rest):
        rest += "/" * os.fspath(path).endswith("/")
        found = _Below(fs, top).matches(rest, maxdepth, **options)
    else:
        name = posixpath.join(top, rest) if rest else top
        found = {name: fs.info(name)} if fs.lexists(name) else {}
    return found if detail else list(found)


def expand(
    fs: AbstractFileSystem, paths: Any, recursive: bool, maxdepth: int | None, *, literal: bool = False
) -> list[str]:
    """As fsspec's `expand_path`."""
    if maxdepth is not None and maxdepth < 1:
        raise ValueError("maxdepth must be at least 1")
    names = [
        fs._strip_protocol(each) for each in ([paths] if isinstance(paths, str | os.PathLike) else paths)
    ]
    found: set[str] = set()
    for name in names:
        if not literal and is_pattern(fs, name):
            tops, depth = glob(fs, name, maxdepth), maxdepth and maxdepth - 1
        else:
            tops, depth = [name] if not recursive or fs.lexists(name) else [], maxdepth
        found.update(tops)
        for top in tops if recursive and depth != 0 else ():
            found.update(fs.find(top, maxdepth=depth, withdirs=True))
    if not found:
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), ", ".join(names))
    return sorted(found)


def pair(
    origin: AbstractFileSystem,
    source: Any,
    destination: AbstractFileSystem,
    target: Any,
    recursive: bool,
    maxdepth: int | None,
) -> tuple[list[str], list[str]]:
    """The paths that a copy reads, and those that it writes, by the conventions of fsspec."""
    if isinstance(source, os.PathLike) and origin.isdir(source):
        source = os.fspath(source)  # fsspec would flatten it, and files of one name would replace each other
    if isinstance(source, list) and isinstance(target, list):
        sources = source
    else:
        sources = expand(origin, source, recursive, maxdepth)
        if isinstance(source, str) and (not recursive or maxdepth is not None):
            sources = [each for each in sources if not origin.isdir(each)]
    if isinstance(target, list):
        if len(sources) != len(target):
            raise ValueError(f"there are {len(sources)} sources for {len(target)} targets")
        return sources, [destination._strip_protocol(each) for each in target]
    if not sources:
        return [], []
    if not isinstance(source, str):
        keeps_name = False
    elif is_pattern(origin, origin._strip_protocol(source)):
        keeps_name = len(sources) == 1
    else:
        means_contents = posixpath.basename(source) in ("", ".", "..")
        keeps_name = not means_contents and (os.fspath(target).endswith("/") or destination.isdir(target))
    top = destination._strip_protocol(target)
    targets = other_paths(sources, top, exists=keeps_name, flatten=not isinstance(source, str))
    for each in targets:
        if ".." in each.removeprefix(top).split("/"):
            raise ValueError(f"{each!r} would lie outside {top!r}")
    return sources, targets


def _split(fs: AbstractFileSystem, path: str) -> tuple[str, str]:
    """What means itself, and the rest, which starts with the first odd name that does not exist."""
    names = path.split("/")
    for depth, name in enumerate(names):
        if _MAGIC.search(name) and not fs.lexists("/".join(names[: depth + 1])):
            return "/".join(names[:depth]) or "/", "/".join(names[depth:])
    return path, ""


class _Below(AbstractFileSystem):  # type: ignore[misc]
    """A folder under a plain name, so that fsspec's `glob` sees no pattern in its own."""

    cachable = False
    _ALIAS = "/top"

    def __init__(self, fs: AbstractFileSystem, top: str) -> None:
        super().__init__()
        self._fs = fs
        self._top = top

    def matches(self, pattern: str, maxdepth: int | None, **options: Any) -> dict[str, Any]:
        found = self.glob(f"{self._ALIAS}/{pattern}", maxdepth=maxdepth, detail=True, **options)
        return {info["name"]: info for info in found.values()}

    def find(self, path: str, **options: Any) -> dict[str, Any]:
        found = self._fs.find(self._top, **options) if self._fs.isdir(self._top) else {}
        start = len(self._top.rstrip("/"))
        return {(self._ALIAS + name[start:]).rstrip("/"): info for name, info in found.items()}
