"""The settings, the ends and the outcome of one operation."""

import os
import stat
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import NamedTuple

from ..errors import CodecError
from ..frame.blob import Advance, unwatched
from ..frame.header import Header
from ..frame.tally import Tally
from ..frame.wire import Sink, Source
from ..output.file import open_named
from ..policy import Policy


def _refuse(error: OSError) -> None:
    raise error


class Job(NamedTuple):
    policy: Policy = Policy()
    jobs: int | None = None  # threads; None for one on each core
    force: bool = False
    max_size: int | None = None  # of what is decompressed
    progress: Callable[[int | None], AbstractContextManager[Advance]] = lambda total: nullcontext(unwatched)
    skip: Callable[[OSError], None] = _refuse  # hears of each part of a tree that cannot be read
    check_output: Callable[[str], None] = lambda path: None  # may refuse it, before anything is written
    uses_stored_name: bool = True
    copies_other_data: bool = False  # as `zcat -f` does with what is not compressed


class Outcome(NamedTuple):
    header: Header
    tally: Tally
    size: int
    stored_size: int
    output: str | None = None
    files: Mapping[bytes, Tally] | None = None  # of a directory that was read


@contextmanager
def open_input(source: str | Source) -> Iterator[tuple[Source, os.stat_result | None]]:
    """Yield the stream, and the status of a named regular file. Errors inside come to name the path."""
    if not isinstance(source, str):
        yield source, None
        return
    try:
        with open(source, "rb") as file:
            status = os.fstat(file.fileno())
            yield file, status if stat.S_ISREG(status.st_mode) else None
    except CodecError as error:
        raise type(error)(f"{source}: {error}") from None


def open_output(output: str | Sink, force: bool, like: os.stat_result | None) -> AbstractContextManager[Sink]:
    return open_named(output, force, like) if isinstance(output, str) else nullcontext(output)
