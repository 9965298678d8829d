"""Stores that are named by a URL, and keeping what a URL may hold of credentials out of sight."""

import os
import re
import stat
import zlib
from collections.abc import Mapping
from typing import Any, Self

IMAGE_SUFFIX = ".sqs"

_START = re.compile(r"([a-z]+::)*[A-Za-z][A-Za-z0-9+.-]+://")  # a chain is one too, if only to be refused
_ONE_SLASH = re.compile(r"(s3|sftp|https?):/(?!/)")  # as `pathlib` leaves it
_USER = re.compile(r"(?<=://)([^/?#]*|[^/?#:\[]*:(?![0-9]+[/?#]).*)@", re.DOTALL)  # a password may hold a "/"
HIDDEN = "***"


class Url(str):
    """As text it lacks its password and its query, so no message, log or mount table can show those."""

    whole: str
    scheme: str
    options: Mapping[str, Any]  # for fsspec

    def __new__(cls, whole: str, options: Mapping[str, Any] | None = None) -> Self:
        scheme = whole.partition("://")[0].lower()

        def hidden(match: re.Match[str]) -> str:
            user, has_password, _ = match[1].partition(":")
            if scheme in ("sftp", "ssh"):  # elsewhere, the name may be a token
                return f"{user}:{HIDDEN}@" if has_password else match[0]
            return f"{HIDDEN}@"

        address, has_query, _ = _USER.sub(hidden, whole, 1).partition("?")
        url = super().__new__(cls, f"{address}?{HIDDEN}" if has_query else address.rstrip("/"))
        url.whole, url.scheme = scheme + whole[len(scheme) :], scheme
        url.options = options or {}
        return url

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.whole, self.options)


def is_url(path: str) -> bool:
    if (short := _ONE_SLASH.match(path)) and not os.path.lexists(short[0]):
        return True
    return isinstance(path, Url) or (
        _START.match(path) is not None and not path.lower().startswith("file://")
    )


def as_place(text: str) -> str:
    """A `Url` if it is one, and otherwise a path."""
    if isinstance(text, Url):
        return text
    if is_url(text):
        return Url(text.replace(":/", "://", 1) if _ONE_SLASH.match(text) else text)
    return text[len("file://") :] if text.lower().startswith("file://") else text


def distinct(path: str) -> str:
    """For keys and tokens: two URLs may look alike, and differ in what they hide."""
    if not isinstance(path, Url):
        return path
    from hashlib import sha256

    return f"{path} {sha256(ascii((path.whole, sorted(path.options.items()))).encode()).hexdigest()}"


def resolved(path: str) -> str:
    """The name that stays the same from any folder."""
    path = as_place(path)
    return path if is_url(path) else os.path.realpath(path)


def names_an_image(path: str) -> bool:
    """By its name alone."""
    address = path.partition("?")[0] if is_url(path) else path
    return address.lower().endswith(IMAGE_SUFFIX)


def status_of(path: str) -> os.stat_result:
    """For a URL, that of a folder of ours on a device that no disk has."""
    if not is_url(path):
        return os.stat(path)
    number = zlib.crc32(os.fsencode(as_place(path)))
    return os.stat_result((stat.S_IFDIR, number, 0, 1, os.geteuid(), os.getegid(), 0, 0, 0, 0))
