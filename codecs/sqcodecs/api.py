"""The super-compressor for Python programs."""

import os
from io import BytesIO
from typing import TypeAlias, overload

from .errors import UnknownCodecError
from .frame.wire import Discard, Sink, Source
from .operations import compress as compressing
from .operations import decompress as decompressing
from .operations.job import Job
from .output.names import compressed_path
from .policy import PROFILES, Policy
from .registry import CODECS, by_name

Path: TypeAlias = str | os.PathLike[str]
Data: TypeAlias = bytes | bytearray | memoryview | Source

ALGORITHMS = tuple(codec.name for codec in CODECS)


@overload
def compress(
    source: Data,
    output: None = None,
    *,
    algorithm: str | None = None,
    level: int | None = None,
    profile: str = "default",
    name: str | None = None,
    jobs: int | None = None,
) -> bytes: ...
@overload
def compress(
    source: Path,
    output: None = None,
    *,
    algorithm: str | None = None,
    level: int | None = None,
    profile: str = "default",
    name: str | None = None,
    jobs: int | None = None,
    force: bool = False,
) -> str: ...
@overload
def compress(
    source: Path | Data,
    output: Path | Sink,
    *,
    algorithm: str | None = None,
    level: int | None = None,
    profile: str = "default",
    name: str | None = None,
    jobs: int | None = None,
    force: bool = False,
) -> str | None: ...
def compress(
    source: Path | Data,
    output: Path | Sink | None = None,
    *,
    algorithm: str | None = None,
    level: int | None = None,
    profile: str = "default",
    name: str | None = None,
    jobs: int | None = None,
    force: bool = False,
) -> bytes | str | None:
    """Compress bytes, a binary stream, a file or a directory into the .sq format.

    Without `output`, bytes and streams give bytes, and a path gives `PATH.sq`. The path of a written file is
    returned; an existing one raises FileExistsError unless `force` is set. Without `algorithm`, one is chosen
    for each block, with the effort that `profile` allows. `name` is stored as the original name.
    `level` is in the named algorithm's own terms, such as lzw's code width; one that it lacks is a ValueError.
    """
    job = Job(_policy(algorithm, profile, level), jobs, force)
    stream = _input(source)
    if output is not None:
        return compressing.compress(stream, _output(output), job, name).output
    if isinstance(stream, str):
        return compressing.compress(stream, compressed_path(stream), job, name).output
    buffer = BytesIO()
    compressing.compress(stream, buffer, job, name)
    return buffer.getvalue()


@overload
def decompress(
    source: Data, output: None = None, *, max_size: int | None = None, jobs: int | None = None
) -> bytes: ...
@overload
def decompress(
    source: Path,
    output: None = None,
    *,
    max_size: int | None = None,
    jobs: int | None = None,
    force: bool = False,
) -> str: ...
@overload
def decompress(
    source: Path | Data,
    output: Path | Sink,
    *,
    max_size: int | None = None,
    jobs: int | None = None,
    force: bool = False,
) -> str | None: ...
def decompress(
    source: Path | Data,
    output: Path | Sink | None = None,
    *,
    max_size: int | None = None,
    jobs: int | None = None,
    force: bool = False,
) -> bytes | str | None:
    """Undo `compress`. Without `output`, a path is restored beside itself under its original name.

    Raises CorruptDataError for truncated, altered or foreign input, and CodecError for more than `max_size`
    bytes of content. No partial file stays behind.
    """
    job = Job(jobs=jobs, force=force, max_size=max_size)
    stream = _input(source)
    if output is not None or isinstance(stream, str):
        return decompressing.decompress(stream, None if output is None else _output(output), job).output
    buffer = BytesIO()
    decompressing.decompress(stream, buffer, job)
    return buffer.getvalue()


def best_alg(source: Path | Data, *, profile: str = "default", jobs: int | None = None) -> str:
    """The algorithm that `compress` picks for most of `source`."""
    return compressing.compress(_input(source), Discard(), Job(_policy(None, profile), jobs)).tally.algorithm


def which_alg(source: Path | Data) -> str:
    """The algorithm that holds most of a .sq file."""
    return decompressing.inspect(_input(source), Job()).tally.algorithm


def _policy(algorithm: str | None, profile: str, level: int | None = None) -> Policy:
    if profile.lower() not in PROFILES:
        from .suggest import unknown

        raise UnknownCodecError(unknown("profile", profile, PROFILES))
    if algorithm is None:
        if level is not None:
            raise ValueError("a level belongs to one algorithm; name that too")
        return Policy(profile.lower())
    codec = by_name(algorithm)
    return Policy(profile.lower(), codec if level is None else codec.at_level(level))


def _input(source: Path | Data) -> str | Source:
    if isinstance(source, bytes | bytearray | memoryview):
        return BytesIO(source)
    if isinstance(source, str | os.PathLike):
        return os.fsdecode(source)
    if not hasattr(source, "read"):
        raise TypeError(f"expected bytes, a path or a binary stream, not {type(source).__name__}")
    return source


def _output(output: Path | Sink) -> str | Sink:
    return os.fsdecode(output) if isinstance(output, str | os.PathLike) else output
