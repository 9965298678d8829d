"""Types for argparse."""

from argparse import ArgumentTypeError

from ..errors import UnknownCodecError
from ..policy import PROFILES
from ..registry import Codec, by_name

MAX_JOBS = 1024


def codec_argument(text: str) -> Codec:
    """An algorithm's name, in any case."""
    try:
        return by_name(text)
    except UnknownCodecError as error:
        raise ArgumentTypeError(str(error)) from None


def profile_argument(text: str) -> str:
    """A profile's name, in any case."""
    name = text.strip().lower()
    if name not in PROFILES:
        from ..suggest import unknown

        raise ArgumentTypeError(unknown("profile", text, PROFILES))
    return name


def jobs_argument(text: str) -> int:
    """A number of threads, at least 1."""
    try:
        jobs = int(text)
    except ValueError:
        jobs = 0
    if not 1 <= jobs <= MAX_JOBS:
        raise ArgumentTypeError(f"{text!r} is not a number of jobs; give one from 1 to {MAX_JOBS}")
    return jobs
